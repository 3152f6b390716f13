"""What the daemon tells systemd, and how it starts and stops when devices are late or hang."""
import os
import signal
import socket

import nbd
import pytest

from harness import DAEMON, KIB, MIB, ROOT, noise, run, suspend, wait_for

UNIT = (ROOT / "conf/nbdcache.service.in").read_text().splitlines()


class Manager:
    def __init__(self, host):
        self.host = host
        self.socket = host.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.socket.bind(str(host.folder / "notify"))
        self.socket.settimeout(60)

    def launch(self, *flags):
        self.host.write_config()
        self.host.launch(DAEMON, "-c", self.host.config, *flags,
                         env={**os.environ, "NOTIFY_SOCKET": self.socket.getsockname()})

    def expect(self, start):
        assert self.socket.recv(99).startswith(start), self.host.log

    def has_news(self):
        self.socket.setblocking(False)
        try:
            return bool(self.socket.recv(99))
        except BlockingIOError:
            return False


@pytest.fixture
def manager(host):
    return Manager(host)


def add_remote(host, name, data=b"", *parameters, **options):
    """Gives the server's process."""
    server, uri = host.server(name, "--filter=delay", "file", host.disk(name, data=data),
                              *parameters)
    host.clients[name] = {"backing": uri, **options}
    return server


def begin_connecting(host, name):
    """Returns once the connection has an nbdkit."""
    handle = nbd.NBD()
    handle.aio_connect_uri(host.uri(name))
    wait_for(lambda: handle.poll(20) >= 0 and host.status(name)["nbdkit_pid"])
    return handle


def finish_connecting(handle):
    while handle.aio_is_connecting():
        handle.poll(-1)
    return handle


def test_at_ready_a_slow_disk_has_its_socket_and_holds_up_nobody(host, manager):
    host.add("quick", data=b"quick")
    host.clients["missing"] = {"backing": "missing.raw"}
    server = add_remote(host, "slow", b"slow")
    suspend(server.pid)
    manager.launch()
    manager.expect(b"READY=1")
    handle = begin_connecting(host, "slow")
    assert host.read("quick", 5) == b"quick" and not host.socket("missing").exists()
    assert host.status("slow")["state"] == "starting" and "slow is online" not in host.log
    server.send_signal(signal.SIGCONT)
    assert finish_connecting(handle).pread(4, 0) == b"slow"
    assert host.status("slow")["state"] == "online"


def test_a_slow_disk_that_fails_turns_away_those_who_wait(host, manager):
    server = add_remote(host, "slow")
    suspend(server.pid)
    manager.launch()
    manager.expect(b"READY=1")
    handle = begin_connecting(host, "slow")
    server.kill()
    with pytest.raises(nbd.Error):
        finish_connecting(handle).pread(1, 0)
    assert host.status("slow")["state"] == "failed" and not host.socket("slow").exists()


def test_a_late_cache_device_and_a_late_disk_are_waited_for(host, manager):
    host.device["path"] = "ssd/cache.img"
    host.clients["a"] = {"backing": "a.raw"}
    manager.launch("--wait", "100s")
    wait_for(lambda: "waiting for cache device" in host.log)
    (host.folder / "ssd").mkdir()
    manager.expect(b"READY=1")
    handle = begin_connecting(host, "a")
    host.disk("draft", data=b"late").rename(host.folder / "a.raw")
    assert finish_connecting(handle).pread(4, 0) == b"late"


def test_a_signal_ends_the_wait_for_a_cache_device(host, manager):
    host.device["path"] = "ssd/cache.img"
    manager.launch("--wait", "1h")
    wait_for(lambda: "waiting for cache device" in host.log)
    host.daemon.terminate()
    assert host.daemon.wait() == 1 and "stopped while waiting" in host.log


def test_the_unit_restarts_without_end_only_where_waiting_may_help(host):
    assert "StartLimitIntervalSec=0" in UNIT and "RestartPreventExitStatus=78" in UNIT
    assert any(line.startswith("ExecStart=") and " --wait " in line for line in UNIT)

    def start(status):
        host.write_config()
        return run(DAEMON, "-c", host.config, "--wait", "300ms", status=status).stderr

    host.clients["a"] = {"backing": "a.raw"}
    assert "none of the disks" in start(1)
    host.cache_file.write_bytes(noise(MIB))
    assert "other data" in start(78) and "other data" in host.refusal()
    host.device["path"] = "ssd/cache.img"
    assert "cannot open" in start(1)
    host.cache["mistake"] = 1
    assert "unknown key" in start(78) and "unknown key" in host.refusal()


def test_a_drain_that_moves_extends_the_stop(host, manager):
    add_remote(host, "a", b"", "delay-write=500ms", write_policy="wb", release_after="never")
    manager.launch()
    manager.expect(b"READY=1")
    handle = host.connect("a")
    for place in range(1000):
        handle.pwrite(b"x" * 4 * KIB, place * 32 * KIB)
    host.daemon.terminate()
    manager.expect(b"STOPPING=1")
    for _ in range(2):
        manager.expect(b"EXTEND_TIMEOUT_USEC=")


def test_a_drain_that_is_stuck_ends_and_keeps_the_dirty_data(host, manager, as_root):
    folder, image, data = host.folder / "hdd", host.disk("hdd", 64 * MIB), noise(4 * KIB)
    folder.mkdir()
    run("mkfs.ext4", "-q", image)
    as_root(["mount", "-o", "loop", image, folder], lambda _: ["umount", "--lazy", folder])
    host.add("a", backing=host.disk("hdd/a"), write_policy="wb", timeout="1s")
    manager.launch()
    manager.expect(b"READY=1")
    handle = host.connect("a")
    handle.pwrite(data, 0)
    run("fsfreeze", "--freeze", folder)
    try:
        host.daemon.terminate()
        manager.expect(b"STOPPING=1")
        manager.expect(b"EXTEND_TIMEOUT_USEC=")
        manager.expect(b"STOPPING=1")
        wait_for(lambda: "no progress" in host.log)
    finally:
        run("fsfreeze", "--unfreeze", folder)
    assert host.daemon.wait() == 1 and not manager.has_news()
    assert "client a: its drain" in host.log
    host.start()
    assert host.read("a", len(data)) == data


def test_lost_writes_fail_a_drain_and_a_stop_even_if_the_disk_is_closed(host):
    server = add_remote(host, "a", write_policy="wt", timeout="1s")
    host.start()
    handle = host.connect("a")
    handle.pwrite(b"lost", 0)
    server.kill(), server.wait()
    host.stop("--keep-dirty", status=1)
    host.start()
    assert "may have lost" in host.ctl("drain", status=1).stderr
    assert "may have lost" in host.stop(status=1).stderr
    host.start()
    host.ctl("release", "--force", "a")
    host.stop()
    host.start()
    host.ctl("drain")
