"""Guest off, plain image: a disk is held only while it is in use."""
import fcntl
import json
import os
import shutil
from pathlib import Path

import nbd
import pytest

from harness import MIB, ctl_json, noise, run, wait_for

DATA, OTHER = noise(MIB), noise(MIB, 1)
SOON = {"release_after": "50ms", "write_policy": "wb"}
NEVER = {"release_after": "never", "write_policy": "wb"}


def hits_of_a_read(host, name, expected):
    before = host.status(name)["read_hit_blocks"]
    assert host.read(name, len(expected)) == expected
    return host.status(name)["read_hit_blocks"] - before


def released_with(host, data, **options):
    disk = host.add("a", 8 * MIB, **{**SOON, **options})
    host.start()
    host.write("a", data)
    host.await_release("a")
    return disk


def lock(host, disk):
    """Has qemu hold the image until the process that this gives is ended."""
    ready = host.folder / "q.pid"
    qemu = host.spawn("qemu-nbd", "-f", "raw", "-k", host.folder / "q.sock",
                      f"--pid-file={ready}", disk)
    wait_for(ready.exists)
    return qemu


def open_files(pid):
    return [os.path.realpath(link) for link in Path(f"/proc/{pid}/fd").iterdir()]


def slow_server(host, **options):
    disk = host.disk("a", 8 * MIB)
    _, uri = host.server("s", "--filter=delay", "file", disk, "wdelay=1")
    host.clients["a"] = {"backing": uri, **options}
    return disk


def test_by_default_the_image_is_complete_and_free_soon_after_the_guest(host):
    disk = host.add("a", 8 * MIB)
    host.start()
    handle = host.connect("a")
    handle.pwrite(DATA, 0)
    assert host.status("a")["disk"] == "held"
    handle.shutdown()
    host.await_release("a")
    run("qemu-img", "convert", "-f", "raw", disk, host.folder / "copy")
    assert (host.folder / "copy").read_bytes()[:MIB] == DATA and not os.listxattr(disk)
    assert host.status("a")["state"] == "online" and "error" not in host.status("a")


@pytest.mark.threads
def test_reboots_stay_warm_and_out_of_the_log(host):
    released_with(host, DATA)
    log = host.log
    for _ in range(3):
        assert hits_of_a_read(host, "a", DATA) == 256
        host.await_release("a")
    assert host.log == log


def test_a_disk_that_only_grew_stays_warm(host):
    os.truncate(released_with(host, DATA), 16 * MIB)
    assert host.connect("a").get_size() == 16 * MIB
    assert hits_of_a_read(host, "a", DATA) == 256


def restore_in_place(backup, disk):
    run("cp", backup, disk)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("restore", [restore_in_place, os.rename])
@pytest.mark.parametrize("size", [4 * MIB, 8 * MIB])
def test_a_restored_image_is_served_as_it_is_and_written_to(host, restore, restarts, size):
    disk = released_with(host, DATA)
    restore(host.disk("backup", size, OTHER), disk)
    if restarts:
        host.stop()
        host.start()
    assert host.connect("a").get_size() == size and hits_of_a_read(host, "a", OTHER) == 0
    host.write("a", DATA, MIB)
    host.stop()
    assert disk.read_bytes()[:2 * MIB] == OTHER + DATA


def test_an_image_replaced_before_its_release_is_seen_at_the_next_connection(host):
    disk = host.add("a", 8 * MIB, DATA, **NEVER)
    host.start()
    assert host.read("a", MIB) == DATA
    wait_for(lambda: host.status("a")["connections"] == 0)
    host.disk("backup", 8 * MIB, OTHER).rename(disk)
    assert host.read("a", MIB) == OTHER


def test_a_disk_that_another_tool_has_is_refused_until_that_ends(host):
    disk = released_with(host, DATA)
    qemu = lock(host, disk)
    with pytest.raises(nbd.Error):
        host.connect("a")
    assert "locked by qemu" in host.status("a")["error"]
    qemu.terminate(), qemu.wait()
    assert host.read("a", MIB) == DATA and "error" not in host.status("a")


def test_a_released_disk_that_is_gone_is_logged_once_and_fails_no_reload_or_stop(host):
    released_with(host, DATA).unlink()
    for _ in range(3):
        with pytest.raises(nbd.Error):
            host.connect("a")
    host.reload()
    assert "No such file" in host.status("a")["error"]
    assert host.log.count("error: client a: ") == 1
    host.stop()


def test_a_reload_looks_at_a_refused_disk_again(host):
    disk = released_with(host, DATA)
    away = disk.rename(host.folder / "away")
    with pytest.raises(nbd.Error):
        host.connect("a")
    away.rename(disk)
    host.reload()
    assert "error" not in host.status("a")


@pytest.mark.threads
def test_a_connection_during_the_drain_is_served_at_once(host):
    disk = slow_server(host, **SOON)
    host.start()
    host.write("a", DATA)
    wait_for(lambda: host.status("a")["draining"])
    handle = host.connect("a")
    assert handle.pread(MIB, 0) == DATA and host.status("a")["dirty_bytes"] == MIB
    wait_for(lambda: not host.status("a")["draining"])
    handle.pwrite(OTHER, 0)
    host.stop()
    assert disk.read_bytes()[:MIB] == OTHER


@pytest.mark.threads
def test_connections_that_race_with_the_release_lose_nothing(host):
    disk = host.add("a", 8 * MIB, release_after="1ms", write_policy="wb")
    host.start()
    for turn in range(40):
        assert turn == 0 or host.read("a", 8192) == noise(8192, turn - 1)
        host.write("a", noise(8192, turn))
    host.await_release("a")
    assert disk.read_bytes()[:8192] == noise(8192, 39) and "error" not in host.log


@pytest.mark.parametrize("kind", ["server", "device"])
def test_a_disk_whose_changes_cannot_be_seen_is_drained_but_kept(host, request, kind):
    disk = host.disk("a", 8 * MIB)
    backing = (host.server("s", "file", disk)[1] if kind == "server"
               else request.getfixturevalue("loop_device")(disk))
    host.clients["a"] = {"backing": backing, **SOON}
    host.add("clock", release_after="500ms")
    host.start()
    host.write("a", DATA)
    host.write("clock", DATA)
    wait_for(lambda: host.status("a")["dirty_bytes"] == 0)
    host.await_release("clock")
    assert disk.read_bytes()[:MIB] == DATA and host.status("a")["disk"] == "held"
    assert hits_of_a_read(host, "a", DATA) == 256
    host.ctl("release", "a")
    assert host.status("a")["disk"] == "released"
    run("qemu-io", "-f", "raw", "-c", "write -P 7 0 1M", backing)
    assert host.read("a", MIB) == b"\7" * MIB


def test_never_keeps_the_disk_until_a_reload_says_otherwise(host):
    disk = host.add("a", **NEVER)
    host.add("clock", **SOON)
    host.start()
    host.write("a", DATA)
    host.write("clock", DATA)
    host.await_release("clock")
    assert (host.status("a")["disk"], host.status("a")["dirty_bytes"]) == ("held", MIB)
    host.clients["a"].update(SOON, single_writer=True)
    host.reload()
    host.await_release("a")
    assert disk.read_bytes()[:MIB] == DATA and host.status("a")["single_writer"]


def test_release_takes_a_disk_from_a_guest_only_by_force(host):
    disk = host.add("a", **NEVER)
    host.start()
    handle = host.connect("a")
    handle.pwrite(DATA, 0)
    assert "--force" in host.ctl("release", "a", status=1).stderr
    assert handle.pread(MIB, 0) == DATA
    host.ctl("release", "--force", "a")
    run("qemu-img", "info", disk)
    assert disk.read_bytes()[:MIB] == DATA
    with pytest.raises(nbd.Error):
        handle.pread(512, 0)
    assert ctl_json("-c", host.config, "release", "a")["ok"]
    assert "nobody" in host.ctl("release", "nobody", status=1).stderr
    assert hits_of_a_read(host, "a", DATA) == 256


def test_a_drain_that_fails_keeps_the_disk_and_says_so(host):
    disk, trigger = host.disk("a"), host.folder / "fail"
    _, uri = host.server("s", "--filter=error", "file", disk, "error=ENOSPC",
                         "error-pwrite-rate=1", f"error-pwrite-file={trigger}")
    host.clients["a"] = {"backing": uri, **SOON}
    trigger.touch()
    host.start()
    host.write("a", DATA)
    wait_for(lambda: "stays in the cache" in host.status("a").get("error", ""))
    assert "stays in the cache" in host.ctl("release", "a", status=1).stderr
    assert host.status("a")["disk"] == "held" and host.read("a", MIB) == DATA
    trigger.unlink()
    wait_for(lambda: host.status("a")["dirty_bytes"] == 0 and "error" not in host.status("a"))
    assert disk.read_bytes()[:MIB] == DATA


def test_dirty_data_waits_for_a_disk_that_was_taken_away(host):
    disk = host.add("a", 8 * MIB, **SOON)
    host.start()
    handle = host.connect("a")
    handle.pwrite(DATA, 0)
    away = disk.rename(host.folder / "away")
    host.disk("new", 8 * MIB).rename(disk)
    wait_for(lambda: "error" in host.status("a"))
    handle.shutdown()
    wait_for(lambda: host.status("a")["state"] == "failed")
    assert "dirty data" in host.ctl("release", "a", status=1).stderr
    assert disk.read_bytes() == bytes(8 * MIB)
    away.rename(disk)
    assert host.read("a", MIB) == DATA
    host.await_release("a")
    assert disk.read_bytes()[:MIB] == DATA


def test_a_released_client_is_drained_listed_warmed_and_planned(host):
    host.policy["epoch"] = "50ms"
    host.add("a", 8 * MIB, DATA + OTHER, **SOON)
    host.start()
    host.read("a", MIB)
    host.await_release("a")
    host.ctl("drain", "a")
    assert sum(length for _, length in json.loads(host.ctl("hotset", "a").stdout)["ranges"]) == MIB
    epoch = host.status()["epoch"]
    wait_for(lambda: host.status()["epoch"] > epoch + 1)
    assert (host.status("a")["disk"], host.status("a")["used_bytes"]) == ("released", MIB)
    (host.folder / "hot").write_text(json.dumps({"hotset": 1, "ranges": [[MIB, MIB]]}))
    host.ctl("hotset", "a", "--warm", host.folder / "hot")
    host.await_release("a")
    assert hits_of_a_read(host, "a", DATA + OTHER) == 512


def test_a_stop_does_not_touch_a_released_disk(host):
    disk = released_with(host, DATA)
    lock(host, disk)
    before = disk.stat()
    host.stop()
    assert disk.stat().st_ctime_ns == before.st_ctime_ns


def reach(host, stage):
    """Starts, and leaves the client "a" in that stage, after a write of DATA."""
    if stage == "released":
        return released_with(host, DATA)
    disk = slow_server(host, **SOON) if stage == "draining" else host.add("a", **NEVER)
    host.start()
    host.write("a", DATA)
    wait_for(lambda: host.status("a")["connections"] == 0)
    wait_for(lambda: stage == "idle" or host.status("a")["draining"])
    return disk


STAGES = pytest.mark.parametrize("stage", ["idle", "draining", "released"])


@STAGES
def test_a_stop_completes_the_disk(host, stage):
    disk = reach(host, stage)
    host.stop()
    assert disk.read_bytes()[:MIB] == DATA and not host.socket("a").exists()


@STAGES
def test_a_reload_removes_the_client(host, stage):
    disk = reach(host, stage)
    host.clients = {}
    host.add("b")
    host.reload()
    assert [client["name"] for client in host.status()["clients"]] == ["b"]
    assert disk.read_bytes()[:MIB] == DATA and not host.socket("a").exists()
    assert host.status()["cache"]["used_bytes"] == 0


@STAGES
def test_a_reload_gives_a_client_with_no_guest_another_disk(host, stage):
    disk = reach(host, stage)
    host.clients["a"].update(backing=host.disk("other", data=OTHER), read_only=True)
    host.reload()
    handle = host.connect("a")
    assert handle.is_read_only() and handle.pread(MIB, 0) == OTHER
    assert disk.read_bytes()[:MIB] == DATA


@STAGES
def test_a_reload_turns_the_cache_off(host, stage):
    disk = reach(host, stage)
    host.clients["a"]["write_policy"] = "off"
    host.reload()
    host.ctl("drain", "a")
    assert host.status("a")["used_bytes"] == 0 and disk.read_bytes()[:MIB] == DATA


def test_a_stop_while_a_connection_waits_for_a_locked_disk(host):
    disk = released_with(host, DATA)
    fcntl.flock(host.cleanup.enter_context(open(disk)), fcntl.LOCK_EX)
    guest = host.spawn("qemu-io", "-f", "raw", "-c", "write 0 512", host.uri("a"))
    wait_for(lambda: f"{disk}" in open_files(host.daemon.pid))
    host.stop()
    assert guest.wait(30) != 0 and disk.read_bytes()[:MIB] == DATA


def test_a_copy_of_a_released_image_is_accepted_by_another_cache(host, other_host):
    disk = released_with(host, DATA)
    other_host.clients["a"] = {"backing": shutil.copy2(disk, other_host.folder / "a.raw")}
    other_host.start()
    assert other_host.read("a", MIB) == DATA
