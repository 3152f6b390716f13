"""`nbdcachectl restart`, with clients that cannot reconnect."""
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from harness import CTL, DAEMON, KIB, MIB, ctl_json, free_port, noise, run, suspend, wait_for
from installation import Installation

DATA = noise(MIB)
on_both_frontends = pytest.mark.parametrize("frontend", [{}, {"frontend": "direct"}],
                                            ids=["nbdkit", "direct"])


@pytest.fixture
def installed(host):
    return Installation(host)


def guest_with_dirty_data(host, name="a"):
    guest = host.connect(name)
    guest.pwrite(DATA, 0)
    return guest


def goes_on(guest):
    assert guest.pread(MIB, 0) == DATA
    guest.pwrite(DATA[:4 * KIB], 2 * MIB)
    guest.flush()


def is_warm(host, guest, offset):
    before = host.status("a")["backing_read_bytes"]
    assert guest.pread(64 * KIB, offset) == DATA[:64 * KIB]
    return host.status("a")["backing_read_bytes"] == before


def warm_up(host, guest, offset):
    wait_for(lambda: is_warm(host, guest, offset))


@on_both_frontends
def test_the_new_program_takes_over_with_no_drain(host, installed, frontend):
    disk = host.add("a", data=bytes(4 * MIB) + DATA, write_policy="wb", **frontend)
    installed.start()
    guest = guest_with_dirty_data(host)
    warm_up(host, guest, 4 * MIB)
    installed.install(DAEMON.read_bytes())
    host.add("b")
    host.write_config()
    outcome = ctl_json("-c", host.config, "restart")
    assert outcome["ok"] and outcome["restarted"] and outcome["pause_seconds"] > 0
    assert installed.running_file == installed.program.stat().st_ino
    assert host.status("a")["dirty_bytes"] == MIB and disk.read_bytes()[:MIB] == bytes(MIB)
    assert is_warm(host, guest, 4 * MIB)
    goes_on(guest)
    assert host.read("b", 512) == bytes(512)
    guest.shutdown()
    host.await_release("a")
    run("qemu-io", "-f", "raw", "-c", "write 8M 4k", disk)
    host.stop()
    assert disk.read_bytes()[:MIB] == DATA


@on_both_frontends
def test_fio_verifies_through_many_restarts(host, frontend):
    host.add("a", write_policy="wb", **frontend)
    host.start()
    fio = host.spawn("fio", "--name=load", "--ioengine=nbd", f"--uri={host.uri('a')}", "--size=8M",
                     "--rw=randwrite", "--bsrange=4k-256k", "--iodepth=16", "--verify=crc32c",
                     "--verify_backlog=32", "--verify_fatal=1", "--time_based", "--runtime=3",
                     cwd=host.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    wait_for(lambda: host.status("a")["dirty_bytes"])
    while fio.poll() is None:
        host.ctl("restart")
    assert fio.returncode == 0, fio.communicate()[0] + host.log
    assert host.log.count("restarted as") > 1 and "error" not in host.log, host.log
    host.stop()


@on_both_frontends
def test_no_new_connection_is_refused_and_no_descriptor_leaks(host, frontend):
    host.add("a", data=DATA, release_after="never", **frontend)
    host.metrics["listen"] = f"127.0.0.1:{free_port()}"
    host.start()

    def descriptors():
        return len(list(Path(f"/proc/{host.daemon.pid}/fd").iterdir()))

    def restart_often():
        outcomes.extend(host.ctl("restart") for _ in range(20))
    before, outcomes = descriptors(), []
    restarter = threading.Thread(target=restart_often)
    restarter.start()
    try:
        while restarter.is_alive():
            assert host.read("a", KIB) == DATA[:KIB]
            assert host.status("a")["state"] == "online"
    finally:
        restarter.join()
    assert len(outcomes) == 20 and "error" not in host.log, host.log
    wait_for(lambda: descriptors() < before + 20)


@pytest.mark.parametrize("kind", ["server", "block device"])
def test_a_disk_without_times_stays_warm(host, request, kind):
    disk = host.add("a", data=bytes(4 * MIB) + DATA, write_policy="wb")
    host.clients["a"]["backing"] = (host.server("s", "file", disk)[1] if kind == "server"
                                    else request.getfixturevalue("loop_device")(disk))
    host.start()
    guest = host.connect("a")
    warm_up(host, guest, 4 * MIB)
    for _ in ("clean", "dirty"):
        host.ctl("restart")
        assert is_warm(host, guest, 4 * MIB)
        guest.pwrite(DATA, 0)
    goes_on(guest)
    host.stop()


def test_a_daemon_without_a_config(host):
    host.disk("a")
    host.launch(DAEMON, "--cache", "cache.img", "--size", "16M", "--run-dir", "run", "a.raw",
                cwd=host.folder)
    wait_for(lambda: "is online" in host.log)
    guest = guest_with_dirty_data(host)
    assert "restarted" in run(CTL, "--run-dir", host.folder / "run", "restart").stdout
    goes_on(guest)


def test_a_config_that_would_hurt_changes_nothing(host):
    host.add("a", write_policy="wb")
    host.disk("other")
    host.start()
    guest, good = guest_with_dirty_data(host), host.config.read_text()
    for text, cause in [(good + "mistake", "test.conf:"),
                        (good.replace("a.raw", "other.raw"), "client a has a guest"),
                        (good.replace('"a"', '"b"'), "client a has a guest"),
                        (good.replace("cache.img", "new.img"), "reload"),
                        (good + 'state_dir = "elsewhere";', "state_dir"),
                        (good.replace('"wb";', '"wb"; frontend = "direct";'), "has a guest")]:
        host.config.write_text(text)
        outcome = ctl_json("--run-dir", host.folder / "run", "restart", status=1)
        assert cause in outcome["error"] and "old daemon goes on" in outcome["error"]
        assert not outcome["ok"] and not outcome["restarted"]
    goes_on(guest)
    assert "restarting" not in host.log


def test_a_broken_program_changes_nothing(host, installed):
    host.add("a", write_policy="wb")
    installed.start()
    guest = guest_with_dirty_data(host)
    for contents, mode, cause in [(b"", 0o755, "cannot run"),
                                  (DAEMON.read_bytes(), 0o644, "Permission denied"),
                                  (DAEMON.read_bytes()[:20000], 0o755, "nbdcached"),
                                  (b"#!/bin/sh\nkill -SEGV $$\n", 0o755, "crashed"),
                                  (b"#!/bin/sh\necho no library; exit 127\n", 0o755, "no library"),
                                  (b"#!/bin/sh\nexit 2\n", 0o755, "older release"),
                                  (Path(shutil.which("true")).read_bytes(), 0o755, "no nbdcached")]:
        installed.install(contents, mode)
        assert cause in host.ctl("restart", status=1).stderr
    installed.program.unlink()
    assert "No such file" in host.ctl("restart", status=1).stderr
    goes_on(guest)
    assert "restarting" not in host.log


@on_both_frontends
def test_the_old_program_and_config_return_if_the_start_fails(host, installed, frontend):
    host.add("a", data=bytes(4 * MIB) + DATA, write_policy="wb", **frontend)
    installed.start()
    guest, old = guest_with_dirty_data(host), installed.running_file
    warm_up(host, guest, 4 * MIB)
    with installed.between_programs():
        host.config.write_text(host.config.read_text() + "mistake")
    assert "old daemon goes on" in installed.outcome(1)
    assert installed.running_file == old
    assert Path(f"/proc/{host.daemon.pid}/comm").read_text() == "nbdcached\n"
    assert is_warm(host, guest, 4 * MIB)
    goes_on(guest)
    host.write_config()
    installed.install(DAEMON.read_bytes())
    host.ctl("restart")
    assert installed.running_file == installed.program.stat().st_ino
    goes_on(guest)


@on_both_frontends
def test_the_old_program_returns_if_the_new_one_crashes(host, installed, frontend):
    server, uri = host.server("s", "file", host.disk("a"))
    host.clients["a"] = {"backing": uri, "write_policy": "wb", **frontend}
    installed.start()
    guest, old = guest_with_dirty_data(host), installed.running_file
    with installed.between_programs():
        suspend(server.pid)
    wait_for(lambda: "opened the cache" in host.log)
    host.daemon.send_signal(signal.SIGSEGV)
    wait_for(lambda: host.log.count(" the cache: ") == 3)
    server.send_signal(signal.SIGCONT)
    assert "crashed" in installed.outcome(1)
    assert installed.running_file == old
    goes_on(guest)


def test_a_disk_that_the_new_program_refuses(host, installed):
    disk = host.add("a", write_policy="wb")
    host.add("b", write_policy="wb")
    installed.start()
    guests = [guest_with_dirty_data(host, name) for name in "ab"]
    with installed.between_programs():
        with open(disk, "r+b") as behind_its_back:
            behind_its_back.write(b"changed")
    assert "was changed" in installed.outcome(1)
    goes_on(guests[1])
    assert host.status("a")["dirty_bytes"] == MIB and host.status("a")["state"] != "online"


def test_nobody_gets_in_between_the_programs(host, other_host, installed):
    disk = host.add("a", write_policy="wb")
    installed.start()
    guest = guest_with_dirty_data(host)
    other_host.device["path"] = host.cache_file
    with installed.between_programs():
        assert "lock" in run("qemu-io", "-f", "raw", "-c", "write 0 4k", disk, status=1).stderr
        assert "is in use" in other_host.refusal()
        assert "already running" in host.refusal()
    installed.outcome(0)
    goes_on(guest)


def test_a_kill_between_the_programs_loses_nothing(host, installed):
    disk = host.add("a", write_policy="wb")
    installed.start()
    guest = guest_with_dirty_data(host)
    with installed.between_programs():
        host.kill()
    assert "went away" in installed.outcome(1)
    host.start()
    goes_on(guest)
    host.stop()
    assert disk.read_bytes()[:MIB] == DATA


def test_a_stop_signal_between_the_programs_still_drains(host, installed):
    disk = host.add("a", write_policy="wb")
    installed.start()
    guest = guest_with_dirty_data(host)
    with installed.between_programs():
        host.daemon.terminate()
    assert host.daemon.wait(60) == 0, host.log
    assert disk.read_bytes()[:MIB] == DATA
    del guest


def test_a_disk_that_hangs_ends_the_restart(host, installed):
    server, uri = host.server("s", "file", host.disk("a"))
    host.clients["a"] = {"backing": uri, "write_policy": "wt"}
    host.add("b", write_policy="wb")
    installed.start()
    guests = [guest_with_dirty_data(host, name) for name in "ab"]
    suspend(server.pid)
    installed.caller = installed.restart_in_background()
    wait_for(lambda: "restarting" in host.log)
    assert "another restart" in host.ctl("restart", status=1).stderr
    assert "did not answer" in installed.outcome(1)
    goes_on(guests[1])
    server.send_signal(signal.SIGCONT)
    goes_on(guests[0])
    host.ctl("restart")
    goes_on(guests[0])


def test_it_is_refused_during_a_freeze_and_a_stop(host):
    server, uri = host.server("s", "file", host.disk("a"))
    host.clients["a"] = {"backing": uri, "write_policy": "wb"}
    host.start()
    done = host.ctl("freeze", "a", "--", CTL, "-c", host.config, "restart", status=1)
    assert "a freeze is under way" in done.stderr
    guest = guest_with_dirty_data(host)
    suspend(server.pid)
    host.daemon.terminate()
    wait_for(lambda: "stopping" in host.log)
    assert "is stopping" in host.ctl("restart", status=1).stderr
    server.send_signal(signal.SIGCONT)
    assert host.daemon.wait(60) == 0
    del guest


def test_the_service_manager_is_told(host, installed):
    host.add("a")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(host.folder / "notify"))
        manager.settimeout(60)
        installed.start(env={**os.environ, "NOTIFY_SOCKET": str(host.folder / "notify")})
        assert manager.recv(99) == b"READY=1"
        host.ctl("restart")
        assert manager.recv(99).startswith(b"RELOADING=1\n")
        assert manager.recv(99) == b"READY=1"


def test_a_daemon_that_does_not_know_the_verb(host):
    """The answer is that of release 0.1.0."""
    answer = {"error": "the daemon does not know that verb; is it of an older release?"}
    with socket.socket(socket.AF_UNIX) as old:
        old.bind(str(host.folder / "control.sock"))
        old.listen()
        caller = host.spawn(CTL, "--run-dir", host.folder, "restart", stderr=subprocess.PIPE)
        with old.accept()[0] as call:
            call.recv(9999)
            call.sendall(json.dumps(answer).encode() + b"\n")
    assert caller.wait(60) == 1 and b"systemctl restart nbdcache" in caller.stderr.read()
