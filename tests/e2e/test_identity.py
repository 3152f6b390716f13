"""Dirty data goes only to its own disk, as the cache left it, and every refusal has a way out."""
import itertools
import os
import re
import shutil
import subprocess

import nbd
import pytest

from harness import CTL, KIB, MIB, noise, run, wait_for
from mounts import FileSystem, attempt, mount

SIZE = 8 * MIB
# Between the places that a fixed set of samples would cover.
AT = MIB + 64 * KIB
DATA, NEWER = noise(64 * KIB, 1), noise(64 * KIB, 2)
OWN, OTHER = noise(SIZE, 3), noise(SIZE, 4)
each_ending = pytest.mark.parametrize("crash", [False, True], ids=["stopped", "killed"])


@pytest.fixture(autouse=True)
def neighbour(host):
    host.add("neighbour", MIB)


def with_data(disk, data=DATA):
    return disk[:AT] + data + disk[AT + len(data):]


def put(path, content=OWN):
    path.write_bytes(content)
    return path


def serve(host, backing, name="a", **options):
    host.clients[name] = {"backing": backing, "write_policy": "wb", "release_after": "never",
                          **options}


def write(host, name="a", data=DATA):
    """Gives the guest, which is still connected."""
    guest = host.connect(name)
    guest.pwrite(data, AT)
    guest.flush()
    assert host.status(name)["dirty_bytes"] == len(data)
    return guest


def end(host, crash):
    host.kill() if crash else host.stop("--keep-dirty")


def leave_dirty(host, crash):
    host.start()
    guest = write(host)
    end(host, crash)
    del guest


def read(host, name="a"):
    return host.connect(name).pread(SIZE, 0)


def is_served(host, name="a"):
    try:
        return bool(host.connect(name).pread(512, 0))
    except nbd.Error:
        return False


def assert_refused(host, name="a"):
    assert not is_served(host, name)
    assert "recover" in host.ctl("status").stdout
    assert is_served(host, "neighbour")


def assert_kept_from(host, disk):
    """Neither the daemon nor `recover` writes to this disk, and the dirty data stays."""
    before = disk.read_bytes()
    host.start()
    assert_refused(host)
    assert host.status("a")["dirty_bytes"] == len(DATA)
    host.stop(status=1)
    host.ctl("recover", status=1)
    assert disk.read_bytes() == before


def assert_reaches(host, disk):
    host.start()
    assert read(host) == with_data(OWN)
    host.stop()
    assert disk.read_bytes() == with_data(OWN)


@pytest.fixture
def subvolume(host):
    place = FileSystem(host, "pool", "btrfs").place / "live"
    attempt("btrfs", "subvolume", "create", place)
    put(place / "a.raw")
    return place


def snapshot(subvolume, name):
    run("btrfs", "subvolume", "snapshot", subvolume, subvolume.parent / name)
    return subvolume.parent / name / "a.raw"


@each_ending
@pytest.mark.parametrize("taken", ["before", "after"])
def test_dirty_data_never_reaches_a_snapshot(host, subvolume, crash, taken):
    serve(host, subvolume / "a.raw")
    early = snapshot(subvolume, "before")
    leave_dirty(host, crash)
    clone = early if taken == "before" else snapshot(subvolume, "after")
    serve(host, clone)
    assert_kept_from(host, clone)
    serve(host, subvolume / "a.raw")
    assert_reaches(host, subvolume / "a.raw")


def test_two_clones_do_not_lock_each_other_out_after_a_crash(host, subvolume):
    for name in "ab":
        serve(host, snapshot(subvolume, name), name)
    host.start()
    guests = write(host, "a", DATA), write(host, "b", NEWER)
    host.kill()
    del guests
    host.start()
    assert read(host, "a") == with_data(OWN, DATA) and read(host, "b") == with_data(OWN, NEWER)


def test_a_snapshot_under_a_freeze_is_complete_and_accepted(host, subvolume):
    serve(host, subvolume / "a.raw")
    host.start()
    guest = write(host)
    frozen = subvolume.parent / "frozen"
    host.ctl("freeze", "a", "--", "btrfs", "subvolume", "snapshot", subvolume, frozen)
    serve(host, frozen / "a.raw", "b")
    host.reload()
    assert read(host, "b") == guest.pread(SIZE, 0) == with_data(OWN)


@pytest.mark.parametrize("how", ["snapshot", "cp"])
def test_a_copy_of_a_dirty_disk_is_refused_until_it_is_accepted(host, request, how):
    folder = request.getfixturevalue("subvolume") if how == "snapshot" else host.folder
    disk, copy = put(folder / "a.raw"), folder / "copy.raw"
    serve(host, disk)
    host.start()
    guest = write(host)
    if how == "snapshot":
        copy = snapshot(folder, "copy")
    else:
        run("cp", "-a", disk, copy)
    serve(host, copy, "copy")
    host.reload(status=1)
    assert_refused(host, "copy")
    host.ctl("recover", "--discard", "copy")
    assert read(host, "copy") == OWN and guest.pread(SIZE, 0) == with_data(OWN)
    host.stop()
    assert copy.read_bytes() == OWN and disk.read_bytes() == with_data(OWN)


@each_ending
def test_a_file_system_that_was_rolled_back_is_noticed(host, crash):
    """A copy of all its blocks keeps every id, as an LVM snapshot does."""
    volume = FileSystem(host, "volume")
    disk, saved = put(volume.place / "a.raw", OTHER), host.folder / "saved"
    volume.unmount()
    run("cp", volume.image, saved)
    volume.mount()
    serve(host, put(disk))
    leave_dirty(host, crash)
    volume.unmount()
    current, volume.image = volume.image, saved
    volume.mount()
    assert_kept_from(host, disk)
    volume.unmount()
    volume.image = current
    volume.mount()
    assert_reaches(host, disk)


@each_ending
def test_a_block_level_clone_beside_its_original_is_another_disk(host, crash):
    volume = FileSystem(host, "volume")
    disk = put(volume.place / "a.raw")
    serve(host, disk)
    leave_dirty(host, crash)
    volume.unmount()
    run("cp", volume.image, host.folder / "clone.img")
    volume.mount()
    clone = mount(host, host.folder / "clone.img", host.folder / "clone", "-o", "loop") / "a.raw"
    serve(host, clone)
    assert_kept_from(host, clone)
    serve(host, disk)
    assert_reaches(host, disk)


@each_ending
@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs"])
def test_a_disk_is_known_again_under_another_device_number(host, loop_device, kind, crash):
    volume = FileSystem(host, "volume", kind)
    serve(host, put(volume.place / "a.raw"))
    leave_dirty(host, crash)
    volume.unmount()
    loop_device(host.disk("placeholder", MIB))
    volume.mount()
    assert_reaches(host, volume.place / "a.raw")


@each_ending
def test_without_birth_times_a_new_file_is_not_taken_for_the_old(host, crash):
    disk = put(FileSystem(host, "old", "ext4", "-I", "128").place / "a.raw")
    serve(host, disk)
    leave_dirty(host, crash)
    disk.unlink()
    assert_kept_from(host, put(disk, OTHER))


@each_ending
def test_with_only_inode_numbers_the_contents_tell(host, crash):
    disk = put(mount(host, "none", host.folder / "ram", "-t", "ramfs") / "a.raw")
    serve(host, disk)
    leave_dirty(host, crash)
    assert_kept_from(host, put(disk, OTHER))


class Loop:
    """A loop device that keeps its path while its file changes."""

    def __init__(self, host, *arguments):
        self.path = attempt("losetup", "--find", "--show", *arguments)
        host.cleanup.callback(subprocess.run, ["losetup", "--detach", self.path], check=False)

    def attach(self, *arguments):
        run("losetup", "--detach", self.path)
        wait_for(lambda: subprocess.run(["losetup", self.path, *arguments], capture_output=True,
                                        check=False).returncode == 0, 10)


def test_two_parts_of_one_file_are_two_disks(host):
    whole = put(host.folder / "whole.raw", OWN + OWN)
    first, second = (Loop(host, f"--offset={at}", f"--sizelimit={SIZE}", whole) for at in (0, SIZE))
    serve(host, first.path)
    leave_dirty(host, crash=True)
    serve(host, second.path)
    assert_kept_from(host, whole)
    serve(host, first.path)
    serve(host, second.path, "b")
    host.start()
    assert read(host, "a") == with_data(OWN) and read(host, "b") == OWN
    host.stop()
    assert whole.read_bytes() == with_data(OWN) + OWN


@each_ending
def test_a_loop_device_with_another_file_is_another_disk(host, crash):
    disk, aside = put(host.folder / "a.raw"), host.folder / "aside.raw"
    loop = Loop(host, disk)
    serve(host, loop.path)
    leave_dirty(host, crash)
    disk.rename(aside)
    loop.attach(put(disk))
    assert_kept_from(host, disk)
    aside.rename(disk)
    loop.attach(disk)
    assert_reaches(host, disk)


class Store:
    """A server that keeps its URI while its disk changes."""

    def __init__(self, host):
        self.host = host
        self.own, self.other = put(host.folder / "own.raw"), put(host.folder / "other.raw", OTHER)
        self.process, uri = host.server("store", "file", self.own)
        serve(host, uri, timeout="1s")

    def export(self, disk, *options):
        self.process.kill()
        self.process.wait()
        self.process, _ = self.host.server("store", "-t", "1", "file", disk, *options)


@each_ending
def test_a_server_with_another_disk_is_refused_at_a_start(host, crash):
    store = Store(host)
    leave_dirty(host, crash)
    store.export(store.other)
    assert_kept_from(host, store.other)
    store.export(store.own)
    assert_reaches(host, store.own)


def test_a_server_with_another_disk_is_refused_at_a_reconnect(host):
    store = Store(host)
    host.start()
    guest = write(host)
    store.export(store.other)
    with pytest.raises(nbd.Error):
        guest.pread(4 * KIB, 4 * MIB)
    host.ctl("drain", "a", status=1)
    assert store.other.read_bytes() == OTHER
    store.export(store.own)
    wait_for(lambda: is_served(host))
    assert read(host) == with_data(OWN)
    host.stop()
    assert store.own.read_bytes() == with_data(OWN)


def test_a_server_at_another_uri_comes_back_as_moved(host):
    store = Store(host)
    leave_dirty(host, crash=True)
    serve(host, host.server("elsewhere", "file", store.own)[1])
    assert_kept_from(host, store.own)
    host.ctl("recover", "--moved", "a")
    assert_reaches(host, store.own)


def test_a_server_that_cannot_be_read_is_no_match(host):
    store = Store(host)
    leave_dirty(host, crash=True)
    store.process.kill()
    store.process.wait()
    host.server("store", "--filter=error", "file", store.other, "error-pread-rate=1")
    host.ctl("recover", status=1)
    assert store.other.read_bytes() == OTHER


def test_a_server_that_was_rolled_back_is_refused(host):
    store = Store(host)
    host.start()
    host.write("a", NEWER, AT + 2 * MIB)
    host.ctl("drain", "a")
    write(host)
    host.stop("--keep-dirty")
    store.export(put(store.other, OWN))
    assert_kept_from(host, store.other)


@each_ending
def test_a_disk_that_differs_only_under_the_dirty_data_is_refused(host, crash):
    store, log = Store(host), host.folder / "requests.log"
    store.export(store.own, "--filter=log", f"logfile={log}")
    host.start()
    guest = write(host)
    if crash:
        wait_for(lambda: any(AT <= int(offset, 16) < AT + len(DATA) for offset
                             in re.findall(r" Read id=\d+ offset=(\w+)", log.read_text())))
        # The miss is answered after the samples, and the flush then commits them.
        guest.pread(4 * KIB, 5 * MIB)
        guest.pwrite(DATA, AT)
        guest.flush()
    end(host, crash)
    store.export(put(store.other, with_data(OWN, NEWER)))
    assert_kept_from(host, store.other)


def test_a_write_is_noticed_although_the_files_time_was_put_back(host):
    disk = put(host.folder / "a.raw")
    serve(host, disk)
    leave_dirty(host, crash=False)
    before = disk.stat()
    os.utime(put(disk, with_data(OWN, NEWER)), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_kept_from(host, disk)


# With its state directory, a server's cache depends on samples that a kill at once leaves untaken.
@pytest.mark.parametrize("kind, with_state, crash", [
    case for case in itertools.product(["file", "server"], [False, True], [False, True])
    if case != ("server", True, True)])
def test_an_older_cache_does_not_roll_the_disk_back(host, kind, crash, with_state):
    disk = Store(host).own if kind == "server" else put(host.folder / "a.raw")
    if kind == "file":
        serve(host, disk)
    leave_dirty(host, crash)
    run("tar", "cf", "old.tar", "cache.img", *["run/state"] * with_state, cwd=host.folder)
    host.start()
    host.connect("a").pwrite(NEWER, AT)
    host.stop()
    run("tar", "xf", "old.tar", cwd=host.folder)
    assert_kept_from(host, disk)
    host.start()
    host.ctl("recover", "--discard", "a")
    assert read(host) == with_data(OWN, NEWER)


@each_ending
def test_a_cache_and_its_disk_move_together(host, other_host, crash):
    disk = put(host.folder / "a.raw")
    serve(host, "a.raw")
    leave_dirty(host, crash)
    shutil.copy(host.cache_file, other_host.cache_file)
    other_host.add("neighbour", MIB)
    serve(other_host, "a.raw")
    moved = put(other_host.folder / "a.raw", OTHER)
    assert_kept_from(other_host, moved)
    other_host.ctl("recover", "--moved", "a", status=1)
    assert moved.read_bytes() == OTHER
    run("cp", "-a", disk, moved)
    other_host.start()
    assert_refused(other_host)
    other_host.ctl("recover", "--moved", "a")
    assert read(other_host) == with_data(OWN)
    other_host.stop()
    assert moved.read_bytes() == with_data(OWN) and disk.read_bytes() == OWN


@pytest.mark.parametrize("way_out", ["--force", "--discard"])
@pytest.mark.parametrize("mishap", ["replaced", "deleted", "overwritten"])
def test_a_held_disk_that_is_meddled_with_is_not_written(host, mishap, way_out):
    disk = put(host.folder / "a.raw")
    serve(host, disk)
    host.start()
    guest = write(host)
    if mishap == "replaced":
        put(host.folder / "new.raw", OTHER).rename(disk)
    elif mishap == "deleted":
        disk.unlink()
    else:
        with open(disk, "r+b") as file:
            file.write(OTHER)
    host.ctl("drain", "a", status=1)
    assert host.status("a")["dirty_bytes"] == len(DATA)
    assert "a.raw" in host.ctl("status").stdout
    del guest
    if mishap == "deleted":
        put(disk, OTHER)
    assert disk.read_bytes() == OTHER
    host.ctl("recover", way_out, "a")
    expected = with_data(OTHER) if way_out == "--force" else OTHER
    assert read(host) == expected
    host.stop()
    assert disk.read_bytes() == expected


def test_a_held_device_that_another_program_wrote_is_not_written(host):
    disk = put(host.folder / "a.raw")
    loop = Loop(host, disk)
    serve(host, loop.path)
    host.start()
    guest = write(host)
    with open(loop.path, "r+b") as device:
        device.write(OTHER)
        device.flush()
        os.fsync(device.fileno())
    host.ctl("drain", "a", status=1)
    assert disk.read_bytes() == OTHER
    assert guest.pread(len(DATA), AT) == DATA


def test_a_file_system_that_drops_out_and_returns_keeps_its_guest(host):
    volume = FileSystem(host, "volume", "xfs")
    disk = put(volume.place / "a.raw")
    run("sync", "--file-system", disk)
    serve(host, disk)
    host.start()
    guest = write(host)
    attempt("xfs_io", "-x", "-c", "shutdown -f", volume.place)
    host.ctl("drain", "a", status=1)
    run("umount", "--lazy", volume.place)
    wait_for(lambda: subprocess.run(["mount", "-o", "loop", volume.image, volume.place],
                                    capture_output=True, check=False).returncode == 0)
    wait_for(lambda: subprocess.run([CTL, "-c", host.config, "drain", "a"], capture_output=True,
                                    check=False).returncode == 0)
    assert guest.pread(SIZE, 0) == disk.read_bytes() == with_data(OWN)


def test_a_disk_that_drops_out_and_returns_is_served_again(host):
    disk, aside = put(host.folder / "a.raw"), host.folder / "aside"
    serve(host, disk)
    host.start()
    guest = write(host)
    os.link(disk, aside)
    disk.unlink()
    host.ctl("drain", "a", status=1)
    del guest
    # Only a disk with no connection is checked at the next one.
    wait_for(lambda: host.status("a")["connections"] == 0)
    aside.rename(disk)
    wait_for(lambda: is_served(host))
    assert read(host) == with_data(OWN)
    host.stop()
    assert disk.read_bytes() == with_data(OWN)
