"""The servers that are measured, each on a Unix socket in the benchmark's directory."""
import contextlib
import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("NBDCACHE_BUILD", "build")
MIB = 1 << 20


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("a server never got ready")
        time.sleep(0.02)


def family_of(pid: int) -> list[int]:
    children = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, check=False).stdout
    return [pid, *map(int, children.split())]


def cpu_seconds(pid: int) -> float:
    fields = (Path(f"/proc/{one}/stat").read_text().rsplit(") ", 1)[1].split()
              for one in family_of(pid))
    return sum(int(field[11]) + int(field[12]) for field in fields) / os.sysconf("SC_CLK_TCK")


def memory_kib(pid: int) -> int:
    """Shared pages count in parts."""
    return sum(int(line.split()[1]) for one in family_of(pid)
               for line in Path(f"/proc/{one}/smaps_rollup").read_text().splitlines()
               if line.startswith("Pss:"))


@dataclass
class Server:
    targets: list[str]  # URIs, or the path of a file
    pid: int = 0


@dataclass
class Cache(Server):
    config: Path = Path()

    def ctl(self, *words: str) -> Any:
        return json.loads(subprocess.check_output(
            [BUILD / "ctl/nbdcachectl", "-c", self.config, "--json", *words],
            stderr=subprocess.DEVNULL))

    def total(self, key: str) -> int:
        return sum(client[key] for client in self.ctl("status")["clients"])


@contextlib.contextmanager
def running(*command: object) -> Iterator[int]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL,
                          stderr=subprocess.DEVNULL) as process:
        try:
            yield process.pid
        finally:
            process.kill()


def written_file(path: Path, mib: int) -> Path:
    """Reading a hole would need no device."""
    if not path.exists():
        with path.open("wb") as out:
            for _ in range(mib):
                out.write(os.urandom(MIB))
            out.flush()
            os.fsync(out.fileno())
            os.posix_fadvise(out.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return path


@contextlib.contextmanager
def listening(socket: Path, *command: object) -> Iterator[Server]:
    ready = socket.with_suffix(".pid")
    socket.unlink(missing_ok=True)
    ready.unlink(missing_ok=True)
    with running(command[0], f"--pid-file={ready}" if command[0] == "qemu-nbd"
                 else f"--pidfile={ready}", *command[1:]) as pid:
        wait_for(ready.exists)
        yield Server([f"nbd+unix:///?socket={socket}"], pid)


def qemu_nbd(image: Path) -> contextlib.AbstractContextManager[Server]:
    socket = image.with_suffix(".sock")
    return listening(socket, "qemu-nbd", "--cache=none", "--aio=io_uring", "--format=raw",
                     "--persistent", "--shared=8", f"--socket={socket}", image)


def nbdkit(socket: Path, *arguments: object) -> contextlib.AbstractContextManager[Server]:
    return listening(socket, "nbdkit", "--foreground", f"--unix={socket}", *arguments)


def settings(values: Mapping[str, object]) -> str:
    return " ".join(f"{key} = {json.dumps(value, default=str)};" for key, value in values.items())


@contextlib.contextmanager
def nbdcache(folder: Path, clients: Sequence[Mapping[str, object]], size: str = "2G",
             **cache: object) -> Iterator[Cache]:
    """On a new cache file, or two for a mirror. Its disks are left as a crash would leave them."""
    config, run = folder / "bench.conf", folder / "run"
    groups = ", ".join(f"{{ {settings({'name': f'c{index}', **client})} }}"
                       for index, client in enumerate(clients))
    files = ["cache.img", "mirror.img"] if cache.get("mirror") else ["cache.img"]
    devices = ", ".join(f"{{ {settings({'path': name, 'size': size})} }}" for name in files)
    config.write_text(f'run_dir = "run"; clients = ( {groups} ); cache = {{ {settings(cache)} '
                      f'devices = ( {devices} ); }};')
    sockets = [run / f"clients/c{index}.sock" for index in range(len(clients))]
    try:
        with running(BUILD / "daemon/nbdcached", "-c", config) as pid:
            wait_for(lambda: all(socket.exists() for socket in sockets))
            yield Cache([f"nbd+unix:///?socket={socket}" for socket in sockets], pid, config)
    finally:
        subprocess.run(["rm", "-r", run, *(folder / name for name in files)], check=True)
        for client in clients:
            with contextlib.suppress(OSError):
                os.removexattr(str(client["backing"]), "user.nbdcache.claim")
