"""The ways out of a refusal, with the daemon stopped and while it serves the others."""
import json
import shutil

import nbd
import pytest

from harness import CTL, MIB, noise, run, wait_for

DATA, OTHER = noise(MIB), noise(MIB, 1)
WAYS = pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])


def recover(host, *words, status=0):
    return json.loads(host.ctl("recover", "--json", *words, status=status).stdout)


def strand(host):
    """Leaves the client "a" with dirty data for a disk that has been replaced since."""
    disk = host.add("a", 8 * MIB)
    host.add("neighbour", 8 * MIB, OTHER)
    host.leave_dirty("a", DATA)
    host.disk("new", 8 * MIB, OTHER * 2).rename(disk)
    return disk


def proceed(host, running):
    """Gives a function to call after the recovery, which leaves the daemon running."""
    if not running:
        host.write_config()
        return host.start
    host.start()
    neighbour = host.connect("neighbour")

    def check_neighbour():
        assert neighbour.pread(MIB, 0) == OTHER
    return check_neighbour


@WAYS
def test_force_writes_to_the_disk_that_is_there(host, running):
    disk = strand(host)
    resume = proceed(host, running)
    for words in ((), ("a",)):
        refused, = recover(host, *words, status=1)["clients"]
        assert "--force a" in refused["error"] and refused["dirty_bytes"] == MIB
    assert disk.read_bytes()[:MIB] == OTHER
    assert recover(host, "--force", "a") == {
        "ok": True, "clients": [{"name": "a", "written_bytes": MIB, "dirty_bytes": 0}]}
    assert disk.read_bytes()[:2 * MIB] == DATA + OTHER
    resume()
    assert host.read("a", 2 * MIB) == DATA + OTHER and "error" not in host.status("a")


@WAYS
def test_discard_serves_the_disk_as_it_is(host, running):
    disk = strand(host)
    resume = proceed(host, running)
    assert host.ctl("recover", "--discard", "a").stdout == (
        f"a: discarded 1.0M; {disk} counts as complete from now on\n")
    resume()
    assert host.read("a", MIB) == OTHER and host.status("a")["dirty_bytes"] == 0


@WAYS
@pytest.mark.parametrize("words, content", [((), DATA), (("--discard", "a"), bytes(MIB))],
                         ids=["write", "discard"])
def test_an_orphan_is_recovered_and_its_disk_served_under_the_new_name(host, running, words,
                                                                       content):
    disk = host.add("a", 8 * MIB)
    host.add("neighbour", 8 * MIB, OTHER)
    host.leave_dirty("a", DATA, crash=True)
    host.clients["renamed"] = host.clients.pop("a")
    resume = proceed(host, running)
    assert recover(host, *words)["ok"] and disk.read_bytes()[:MIB] == content
    resume()
    wait_for(lambda: {(c["name"], c["state"]) for c in host.status()["clients"]}
             == {("neighbour", "online"), ("renamed", "online")})
    assert host.read("renamed", MIB) == content


@WAYS
def test_a_disk_whose_cache_is_lost_is_given_up_alone(host, running):
    host.add("a", 8 * MIB)
    host.leave_dirty("a", DATA, crash=True)
    host.cache_file.unlink()
    host.add("neighbour", 8 * MIB, OTHER)
    resume = proceed(host, running)
    assert "what its lost cache held" in host.ctl("recover", "--discard", "a").stdout
    resume()
    assert host.read("a", MIB) == bytes(MIB)


@WAYS
@pytest.mark.parametrize("content, status", [(OTHER * 8, 0), (DATA * 8, 1)], ids=["same", "other"])
def test_a_disk_that_moved_is_compared_first(host, running, content, status):
    old = host.add("a", 8 * MIB, OTHER * 8)
    host.add("neighbour", 8 * MIB, OTHER)
    host.leave_dirty("a", b"x" * MIB)
    moved = host.clients["a"]["backing"] = host.disk("moved", 8 * MIB, content)
    proceed(host, running)
    assert recover(host, "--moved", status=status)["ok"] == (status == 0)
    assert moved.read_bytes() == (content if status else b"x" * MIB + content[MIB:])
    assert old.read_bytes() == OTHER * 8


@pytest.mark.parametrize("words", [("a",), ("--force", "a"), ("--discard", "a"), ("--moved", "a")],
                         ids=" ".join)
def test_a_client_that_is_served_is_left_alone(host, words):
    host.add("a", write_policy="wb")
    host.start()
    handle = host.connect("a")
    handle.pwrite(DATA, 0)
    assert "in use" in host.ctl("recover", *words, status=1).stderr
    assert handle.pread(MIB, 0) == DATA and host.status("a")["dirty_bytes"] == MIB


def test_a_guest_whose_disk_was_replaced_is_disconnected_for_the_recovery(host):
    disk = host.add("a", 8 * MIB, write_policy="wb")
    host.start()
    handle = host.connect("a")
    handle.pwrite(DATA, 0)
    host.disk("new", 8 * MIB, OTHER * 2).rename(disk)
    wait_for(lambda: "error" in host.status("a"))
    host.ctl("recover", "--force", "a")
    with pytest.raises(nbd.Error):
        handle.pread(512, 0)
    assert disk.read_bytes()[:2 * MIB] == DATA + OTHER == host.read("a", 2 * MIB)


def test_dirty_data_that_cannot_be_read_is_given_up_once_the_guest_is_off(host):
    host.add("a", 8 * MIB, write_policy="wb", release_after="50ms")
    host.start()
    handle = host.connect("a")
    handle.pwrite(DATA[:4096], 0, nbd.CMD_FLAG_FUA)
    host.rot(DATA)
    handle.shutdown()
    wait_for(lambda: "recover --discard a" in host.status("a").get("error", ""))
    host.ctl("recover", "--discard", "a")
    assert host.read("a", 4096) == bytes(4096)


def test_the_daemon_is_not_asked_to_write_to_a_disk_that_the_config_has_dropped(host):
    disk = strand(host)
    host.start()
    right = host.clients["a"]["backing"] = host.disk("right", 8 * MIB)
    host.write_config()
    assert "reload" in host.ctl("recover", "--force", "a", status=1).stderr
    host.reload(status=1)
    host.ctl("recover", "--force", "a")
    assert (disk.read_bytes()[:MIB], right.read_bytes()[:MIB]) == (OTHER, DATA)


@pytest.mark.parametrize("words, status", [((), 1), (("--force", "a"), 0), (("--discard", "a"), 0)],
                         ids=["plain", "force", "discard"])
def test_recovering_a_copy_leaves_the_original_alone(host, other_host, words, status):
    disk = host.add("a", 8 * MIB)
    host.leave_dirty("a", DATA)
    shutil.copytree(host.folder, other_host.folder, dirs_exist_ok=True)
    before = disk.stat()
    other_host.ctl("recover", *words, status=status)
    assert disk.stat().st_ctime_ns == before.st_ctime_ns and disk.read_bytes() == bytes(8 * MIB)


def test_a_cache_with_no_config_goes_to_the_disks_that_it_remembers(host):
    disk = host.add("a", 8 * MIB)
    host.leave_dirty("a", DATA)
    assert run(CTL, "recover", "--cache", host.cache_file).stdout == (
        f"a: wrote 1.0M back to {disk}\n")
    assert disk.read_bytes()[:MIB] == DATA


def test_moved_goes_with_no_other_way_out(host):
    assert "either" in host.ctl("recover", "--moved", "--force", "a", status=2).stderr
