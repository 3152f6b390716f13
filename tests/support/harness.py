"""A host with real daemons, servers and disks in a directory of its own."""
import contextlib
import json
import os
import random
import re
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

import nbd
import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("NBDCACHE_BUILD", "build")
DAEMON = BUILD / "daemon/nbdcached"
CTL = BUILD / "ctl/nbdcachectl"
PLUGIN = BUILD / "plugin/nbdkit-nbdcache-plugin.so"
KIB, MIB = 1 << 10, 1 << 20
DOOR_QUIT = struct.pack("II", 2, 0)
FAULTS = re.compile("Sanitizer|runtime error|internal error")


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def run(*command, status=0, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                          errors="replace", check=False, **options)
    assert not FAULTS.search(done.stderr), done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def ctl_json(*arguments, **options):
    return json.loads(run(CTL, *arguments, "--json", **options).stdout)


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def unpacked(package):
    return Path(run(ROOT / "scripts/unpack", package).stdout.strip())


def shared_trace(name):
    path = ROOT.parent / "shared/traces" / name
    if not path.exists():
        pytest.skip(f"the public trace {name} is not in ../shared/traces")
    return path


def errno_of(call, *arguments):
    with pytest.raises(nbd.Error) as caught:
        call(*arguments)
    return caught.value.errno


def suspend(pid):
    """SIGSTOP takes a moment to reach each thread, and until then that thread can answer."""
    os.kill(pid, signal.SIGSTOP)
    wait_for(lambda: all(stat.read_text().rsplit(") ", 1)[1][0] in "Tt"
                         for stat in Path(f"/proc/{pid}/task").glob("*/stat")))


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(") ", 1)[1][0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def settings(values):
    return " ".join(f"{key} = {json.dumps(value, default=str)};" for key, value in values.items())


class Host:
    def __init__(self, folder):
        self.folder = folder
        self.config, self.cache_file = folder / "test.conf", folder / "cache.img"
        self.device, self.cache = {"path": "cache.img", "size": "16M"}, {}
        self.policy, self.clients, self.more_devices, self.metrics = {}, {}, [], {}
        self.defaults = {}  # for every client
        self.daemon, self.starts = None, 0
        self.cleanup = contextlib.ExitStack()
        self.cleanup.callback(self.end_nbdkits)

    def end_nbdkits(self):
        """Sends away those that wait for a new daemon, as a daemon would."""
        for hatch in self.folder.glob("**/rings/*@*"):
            directory = os.open(hatch.parent, os.O_PATH)
            with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as door, \
                    contextlib.suppress(OSError):
                door.settimeout(5)
                door.connect(f"/proc/self/fd/{directory}/{hatch.name}")
                door.send(DOOR_QUIT)
                door.recv(1)
            os.close(directory)

    def spawn(self, *command, **options):
        process = subprocess.Popen([str(word) for word in command], **options)
        self.cleanup.callback(process.communicate)
        self.cleanup.callback(process.kill)
        return process

    def disk(self, name, size=32 * MIB, data=b""):
        path = self.folder / f"{name}.raw"
        path.write_bytes(data)
        os.truncate(path, size)
        return path

    def add(self, name, size=32 * MIB, data=b"", **options):
        self.clients[name] = {"backing": f"{name}.raw", **options}
        return self.disk(name, size, data)

    def server(self, name, *arguments):
        """An nbdkit on NAME.sock; gives the process and its URI."""
        path, ready = self.folder / f"{name}.sock", self.folder / f"{name}.pid"
        path.unlink(missing_ok=True)
        ready.unlink(missing_ok=True)
        process = self.spawn("nbdkit", "-f", "-U", path, "-P", ready, *arguments,
                             stderr=subprocess.DEVNULL)
        wait_for(ready.exists)
        return process, f"nbd+unix:///?socket={path}"

    def write_config(self):
        clients = ",\n".join(f"{{ {settings({'name': name, **self.defaults, **options})} }}"
                             for name, options in self.clients.items())
        devices = ", ".join(f"{{ {settings(one)} }}" for one in [self.device, *self.more_devices])
        self.config.write_text(
            f'run_dir = "run";\npolicy = {{ {settings(self.policy)} }};\n'
            f"cache = {{ devices = ( {devices} ); {settings(self.cache)} }};\n"
            f"clients = (\n{clients}\n);\nmetrics = {{ {settings(self.metrics)} }};\n")

    def launch(self, *command, **options):
        self.starts += 1
        with open(self.folder / f"daemon{self.starts}.log", "w") as log:
            self.daemon = self.spawn(*command, stdout=log, stderr=log, **options)

    def start(self, *flags, prefix=(), **options):
        self.write_config()
        self.launch(*prefix, DAEMON, "-c", self.config, *flags, **options)
        self.await_start()

    def await_start(self):
        def is_up():
            assert self.daemon.poll() is None, self.log
            return all(re.search(f"client {name} is online|error: client {name}: ", self.log)
                       for name in self.clients) and "the cache:" in self.log
        wait_for(is_up)
        if self.clients and "is online" not in self.log:
            # It may be about to give up. A test that expects this calls refusal().
            self.status()
            assert "stopping" not in self.log, self.log

    def refusal(self, *flags, prefix=()):
        self.write_config()
        return run(*prefix, DAEMON, "-c", self.config, *flags, status=1).stderr

    @property
    def log(self):
        return (self.folder / f"daemon{self.starts}.log").read_text()

    def ctl(self, *arguments, status=0):
        return run(CTL, "-c", self.config, *arguments, status=status)

    def status(self, name=None):
        status = ctl_json("-c", self.config, "status")
        return next(c for c in status["clients"] if c["name"] == name) if name else status

    def reload(self, status=0):
        self.write_config()
        return self.ctl("reload", status=status)

    def stop(self, *flags, status=0):
        done = self.ctl("stop", *flags, status=status)
        assert self.daemon.wait() == status, self.log
        return done

    def kill(self):
        self.daemon.send_signal(signal.SIGKILL)
        self.daemon.wait()

    def socket(self, name):
        return self.folder / f"run/clients/{name}.sock"

    def uri(self, name):
        return f"nbd+unix:///{name}?socket={self.socket(name)}"

    def connect(self, name=None, uri=None):
        handle = nbd.NBD()
        handle.add_meta_context("base:allocation")
        handle.set_uri_allow_local_file(True)
        handle.connect_uri(uri or self.uri(name))
        return handle

    def leave_dirty(self, name, data, crash=False):
        """Starts, writes at offset 0, and stops with that still in the cache. The client keeps
        release_after = "never", so that the data stays dirty after the next start too."""
        self.clients[name].setdefault("release_after", "never")
        self.start()
        self.connect(name).pwrite(data, 0)
        assert self.status(name)["dirty_bytes"] == len(data)
        self.kill() if crash else self.stop("--keep-dirty")

    def write(self, name, data, offset=0):
        """As a guest that boots, writes, flushes and shuts down."""
        handle = self.connect(name)
        handle.pwrite(data, offset)
        handle.flush()
        handle.shutdown()

    def read(self, name, length, offset=0):
        handle = self.connect(name)
        data = handle.pread(length, offset)
        handle.shutdown()
        return data

    def await_release(self, name):
        wait_for(lambda: self.status(name)["disk"] == "released")

    def rot(self, data):
        """Damages the place in the cache file that holds these bytes."""
        at = self.cache_file.read_bytes().index(data[:64])
        with open(self.cache_file, "r+b") as cache:
            cache.seek(at)
            cache.write(b"rot")
            cache.flush()
            os.fsync(cache.fileno())
