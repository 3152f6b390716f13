"""Cache devices that rot or fill up, and backing disks that fail, hang or restart."""
import json
import re
import signal
import socket
from pathlib import Path

import nbd
import pytest

from harness import MIB, errno_of, noise, wait_for


def test_rot_is_never_served_and_lost_ranges_are_listed(host):
    clean, dirty = noise(4096), noise(8192, 1)
    disk = host.add("a", data=bytes(MIB) + clean)
    host.start()
    handle = host.connect("a")
    handle.pread(4096, MIB)
    handle.pwrite(dirty, 0, nbd.CMD_FLAG_FUA)
    host.rot(clean), host.rot(dirty[4096:])
    assert handle.pread(4096, MIB) == clean and errno_of(handle.pread, 512, 4096) == "EIO"
    assert "bytes 4096 to 8191" in host.log
    assert "cannot be read" in host.stop(status=1).stderr
    lost = [{"offset": 4096, "length": 4096}]
    assert json.loads(host.ctl("check", "--json", status=1).stdout)["clients"][0][
        "lost_ranges"] == lost
    host.start()
    assert host.status("a")["lost_ranges"] == lost
    host.connect("a").pwrite(dirty[4096:], 4096)
    host.stop()
    assert disk.read_bytes()[:8192] == dirty


def test_past_the_error_limit_the_cache_drains_and_passes_through(host):
    disk = host.add("a", data=noise(8192))
    host.cache["error_limit"] = 2
    host.start()
    handle = host.connect("a")
    handle.pread(8192, 0)
    handle.pwrite(b"dirty", MIB)
    wait_for(lambda: host.status("a")["used_bytes"] == 3 * 4096)
    host.rot(noise(8192)), host.rot(noise(8192)[4096:])
    assert handle.pread(8192, 0) == noise(8192)
    wait_for(lambda: host.status("a")["used_bytes"] == 0)
    handle.pwrite(b"direct", 2 * MIB)
    assert host.status()["cache"]["state"] == "failed"
    assert (disk.read_bytes()[MIB:][:5], disk.read_bytes()[2 * MIB:][:6]) == (b"dirty", b"direct")


@pytest.mark.parametrize("error", ["EIO", "ENOSPC"])
def test_backing_errors_keep_dirty_data_and_work_resumes(host, error):
    disk, trigger = host.disk("a"), host.folder / "fail"
    _, uri = host.server("s", "--filter=error", "file", disk, f"error={error}",
                         "error-pwrite-rate=1", f"error-pwrite-file={trigger}")
    host.clients["a"] = {"backing": uri, "write_policy": "wb"}
    host.cache["dirty_age"] = "1s"
    trigger.touch()
    host.start()
    handle = host.connect("a")
    handle.pwrite(noise(MIB), 0)
    assert "stays in the cache" in host.ctl("drain", status=1).stderr
    assert errno_of(handle.pwrite, bytes(20 * MIB), MIB) == error
    host.stop(status=1)
    host.start()
    trigger.unlink()
    wait_for(lambda: host.status("a")["dirty_bytes"] == 0)
    assert disk.read_bytes()[:MIB] == noise(MIB)


def test_a_full_backing_file_system(host, small_file_system):
    folder = small_file_system("tmpfs", "40M")
    disk = host.disk("tmpfs/a")
    (folder / "filler").write_bytes(bytes(39 * MIB))
    host.clients["a"] = {"backing": disk, "write_policy": "wb"}
    host.start()
    handle = host.connect("a")
    handle.pwrite(noise(4 * MIB), 0)
    assert errno_of(handle.pwrite, bytes(20 * MIB), 4 * MIB) == "ENOSPC"
    (folder / "filler").unlink()
    host.stop()
    assert disk.read_bytes()[:4 * MIB] == noise(4 * MIB)


def test_a_full_cache_file_system_does_not_touch_the_reserved_cache(host, small_file_system):
    folder = small_file_system("tmpfs", "20M")
    host.add("a", write_policy="wb")
    host.device = {"path": folder / "c.img", "size": "1G"}
    assert "free" in host.refusal()
    host.device["size"] = "16M"
    host.start()
    with pytest.raises(OSError):
        (folder / "filler").write_bytes(bytes(20 * MIB))
    host.connect("a").pwrite(noise(30 * MIB), 0)
    assert host.status()["cache"]["state"] == "online"
    assert host.connect("a").pread(30 * MIB, 0) == noise(30 * MIB)


def pausable(host, **options):
    disk, control = host.disk("a"), host.folder / "pause.sock"
    _, uri = host.server("s", "--filter=pause", "file", disk, f"pause-control={control}")
    host.clients["a"] = {"backing": uri, **options}
    switch = host.cleanup.enter_context(socket.socket(socket.AF_UNIX))
    switch.connect(str(control))

    def send(letter):
        switch.sendall(letter)
        assert switch.recv(1) == letter.upper()
    return disk, send


def watches_only_what_it_has_open(pid):
    """epoll can go on watching a closed descriptor, whose number another thread then gets."""
    try:
        text = "".join(info.read_text() for info in Path(f"/proc/{pid}/fdinfo").iterdir())
        watched = re.findall(r"^tfd: +(\d+) .* ino:(\w+)", text, re.M)
        return watched and all(Path(f"/proc/{pid}/fd/{number}").stat().st_ino == int(inode, 16)
                               for number, inode in watched)
    except FileNotFoundError:
        return False


@pytest.mark.threads
def test_a_hung_server_times_out_alone_and_its_late_write_undoes_nothing(host):
    disk, send = pausable(host, timeout="1s", write_policy="ro")
    host.add("b")
    host.start()
    handle = host.connect("a")
    send(b"p")
    late = handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"old")), 0)
    host.connect("b").pwrite(noise(20 * MIB), 0)
    while handle.aio_in_flight():
        handle.poll(-1)
    assert errno_of(handle.aio_command_completed, late) == "EIO"
    wait_for(lambda: watches_only_what_it_has_open(host.daemon.pid), seconds=5)
    send(b"r")
    handle.pwrite(b"new", 0)
    handle.flush()
    host.stop()
    assert disk.read_bytes()[:3] == b"new"


def test_a_second_signal_ends_a_drain_that_hangs(host):
    disk, send = pausable(host, write_policy="wb", release_after="never")
    host.start()
    host.connect("a").pwrite(noise(MIB), 0)
    send(b"p")
    host.daemon.send_signal(signal.SIGTERM)
    wait_for(lambda: "draining: 1.0M" in host.log)
    host.daemon.send_signal(signal.SIGTERM)
    assert host.daemon.wait() == 0
    assert json.loads(host.ctl("check", "--json").stdout)["clients"][0]["dirty_bytes"] == MIB


@pytest.mark.threads
def test_a_server_that_restarts_gets_unflushed_and_dirty_data_again(host):
    disk = host.disk("a")
    forgetful = ("--filter=cache", "--filter=delay", "file", disk, "wdelay=5ms")
    server, uri = host.server("s", *forgetful)
    host.clients["a"] = {"backing": uri, "write_policy": "ro"}
    host.start()
    handle = host.connect("a")
    handle.pwrite(b"kept", 0)
    server.kill(), server.wait()
    server, _ = host.server("s", *forgetful)
    handle.flush()
    assert disk.read_bytes()[:4] == b"kept"

    host.clients["a"]["write_policy"] = "wb"
    host.reload()
    handle.pwrite(noise(4 * MIB), 0)
    server.kill(), server.wait()
    host.server("s", *forgetful)
    handle.flush()
    host.stop()
    assert disk.read_bytes()[:4 * MIB] == noise(4 * MIB)


def test_a_missing_disk_leaves_the_others_served_and_is_picked_up(host):
    host.add("a")
    host.clients.update(file={"backing": "late.raw"},
                        server={"backing": f"nbd+unix:///?socket={host.folder}/s.sock"})
    host.start()
    assert [c["state"] for c in host.status()["clients"]] == ["online", "failed", "failed"]
    assert "PROBLEM: file" in host.ctl("status").stdout
    host.disk("made").rename(host.folder / "late.raw"), host.server("s", "memory", "1M")
    wait_for(lambda: {c["state"] for c in host.status()["clients"]} == {"online"})
