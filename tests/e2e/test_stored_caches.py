"""Caches and claims of each format version open whole. tests/stored/make.py made them."""
import os
import tarfile

import pytest

import stored
from harness import run
from mounts import mount

each_kind = pytest.mark.parametrize("kind", stored.KINDS)
each_ending = pytest.mark.parametrize("ending", stored.ENDINGS)
each_dirty_ending = pytest.mark.parametrize("ending", ["dirty", "killed"])


def only(version):
    return pytest.mark.parametrize("in_the_hosts_folder", [version], indirect=True)


@pytest.fixture(autouse=True, params=stored.VERSIONS)
def in_the_hosts_folder(host, monkeypatch, request):
    host.stored_version = request.param
    monkeypatch.chdir(host.folder)


def unpack(host, kind, ending):
    with tarfile.open(stored.FOLDER / f"{host.stored_version}/{kind}-{ending}.tar.xz") as archive:
        archive.extractall(host.folder)
    stored.set_devices(host, kind)
    host.clients["a"] = stored.client(kind)
    host.write_config()


def restore(host, kind, ending):
    """Gives the disk's file."""
    unpack(host, kind, ending)
    if kind != "file":
        host.server("store", "file", "a.raw")
        return host.folder / "a.raw"
    return mount(host, "disks.raw", host.folder / "disks", "-o", "loop") / "a.raw"


def read_all(host):
    return host.connect("a").pread(stored.DISK_BYTES, 0)


@each_kind
@each_ending
def test_every_byte_is_served_and_reaches_the_disk(host, kind, ending):
    disk = restore(host, kind, ending)
    assert disk.read_bytes() == (stored.disk_after() if ending == "clean" else stored.disk_before())
    host.clients["a"]["release_after"] = "never"
    host.start()
    assert bool(host.status("a")["dirty_bytes"]) == (ending != "clean")
    assert read_all(host) == stored.disk_after()
    host.stop()
    assert disk.read_bytes() == stored.disk_after()


@each_kind
@pytest.mark.parametrize("ending", ["clean", "dirty"])
def test_a_stopped_cache_is_warm(host, kind, ending):
    restore(host, kind, ending)
    host.start()
    host.connect("a").pread(stored.READ_BYTES, stored.READ_OFFSET)
    assert host.status("a")["read_hit_blocks"] == stored.READ_BYTES // 4096


@each_kind
@each_dirty_ending
def test_recover_writes_back_and_leaves_no_claim(host, kind, ending):
    disk = restore(host, kind, ending)
    host.ctl("recover")
    assert disk.read_bytes() == stored.disk_after()
    host.cache_file.unlink()
    host.start()
    assert read_all(host) == stored.disk_after()


@each_kind
@each_dirty_ending
def test_dirty_data_outlasts_a_crash_just_after_the_upgrade(host, kind, ending):
    disk = restore(host, kind, ending)
    host.start()
    guest = host.connect("a")
    host.kill()
    del guest
    host.ctl("recover")
    assert disk.read_bytes() == stored.disk_after()


@each_dirty_ending
@pytest.mark.parametrize("kind, claim", [("server", "note"), ("file", "note"),
                                         ("file", "attribute")])
def test_an_old_claim_keeps_another_cache_off_the_disk(host, kind, claim, ending):
    disk = restore(host, kind, ending)
    host.cache_file.unlink()
    if claim == "attribute":
        run("rm", "-r", "run/state")
    elif kind == "file":
        os.removexattr(disk, "user.nbdcache.claim")
    assert "may lack writes" in host.refusal()
    host.ctl("recover", "--discard", "a")
    host.start()
    assert read_all(host) == stored.disk_before()


def use_plain_copy(host, ending):
    unpack(host, "file", ending)
    host.clients["a"]["backing"] = "a.raw"
    host.write_config()
    return host.folder / "a.raw"


def test_a_plain_copy_comes_back_as_moved(host):
    disk = use_plain_copy(host, "dirty")
    host.ctl("recover", status=1)
    assert disk.read_bytes() == stored.disk_before()
    host.ctl("recover", "--moved", "a")
    host.start()
    assert read_all(host) == stored.disk_after()
    host.stop()
    assert disk.read_bytes() == stored.disk_after()


def test_another_disk_does_not_come_back_as_moved(host):
    disk = use_plain_copy(host, "dirty")
    other = stored.sectors("other", 0, stored.DISK_BYTES)
    disk.write_bytes(other)
    host.ctl("recover", "--moved", "a", status=1)
    assert disk.read_bytes() == other


@only("0.1.0")
def test_with_no_samples_to_compare_a_plain_copy_needs_force(host):
    disk = use_plain_copy(host, "killed")
    assert "--force" in host.ctl("recover", "--moved", "a", status=1).stderr
    assert disk.read_bytes() == stored.disk_before()
    host.ctl("recover", "--force", "a")
    assert disk.read_bytes() == stored.disk_after()


def format_versions(host):
    start = host.cache_file.read_bytes()[:68 * 1024]
    return [int.from_bytes(start[at + 8:at + 12], "little") for at in (0, 64 * 1024)]


@only("0.1.0")
@each_ending
def test_only_a_start_migrates_and_the_next_one_is_warm(host, ending):
    """Release 0.1.0 refuses a device on which either superblock has another version than 1."""
    restore(host, "server", ending)
    host.ctl("check")
    assert format_versions(host) == [1, 1]
    host.start()
    assert format_versions(host) == [2, 2]
    used = host.status("a")["used_bytes"]
    host.stop()
    host.start()
    assert host.status("a")["used_bytes"] == used > 0
    assert read_all(host) == stored.disk_after()


@only("format-2")
@each_ending
@pytest.mark.parametrize("lost", [None, "cache.img", "second.img"])
def test_a_stored_mirror_opens_with_either_device(host, ending, lost):
    disk = restore(host, "mirror", ending)
    if lost:
        (host.folder / lost).unlink()
    host.start()
    assert read_all(host) == stored.disk_after()
    host.stop()
    assert disk.read_bytes() == stored.disk_after()
