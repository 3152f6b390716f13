"""A cache file whose file system is not mounted is neither made anew nor taken from under it."""
import os
import re
import shutil

import pytest

from harness import DAEMON, KIB, noise, run, wait_for
from mounts import FileSystem, attempt, mount, unmount

DATA = noise(64 * KIB)


@pytest.fixture
def ssd(host):
    ssd = FileSystem(host, "ssd")
    host.device["path"] = "ssd/cache.img"
    host.add("a", write_policy="wb")
    return ssd


def use_once(host, *flags):
    host.start(*flags)
    assert host.connect("a").pread(512, 0) == bytes(512)
    host.stop()


def note_in(message):
    return re.search(r"delete (\S+\.mount)", message)[1]


@pytest.mark.parametrize("link", [None, "file", "directory"])
def test_no_second_cache_is_made_and_the_real_one_comes_back(host, ssd, link):
    if link:
        (host.folder / "link").symlink_to("ssd/cache.img" if link == "file" else "ssd")
        host.device["path"] = "link" if link == "file" else "link/cache.img"
    host.leave_dirty("a", DATA)
    ssd.unmount()
    assert f"{ssd.place} is not mounted" in host.refusal()
    assert "is not mounted" in host.ctl("recover", status=1).stderr
    assert not os.listdir(ssd.place)
    ssd.mount()
    host.start()
    assert host.connect("a").pread(len(DATA), 0) == DATA


@pytest.mark.parametrize("way_out", ["flag", "note"])
def test_an_ssd_that_is_gone_for_good_can_be_given_up(host, ssd, way_out):
    use_once(host)
    ssd.unmount()
    note = note_in(host.refusal())
    if way_out == "note":
        os.unlink(note)
    use_once(host, *["--force-format"] * (way_out == "flag"))
    use_once(host)


def test_a_deleted_cache_file_is_made_anew(host, ssd):
    use_once(host)
    ssd.unmount()
    ssd.mount()
    (ssd.place / "cache.img").unlink()
    use_once(host)


def test_a_cache_in_a_tmpfs_is_made_anew_at_each_boot(host):
    host.device["path"] = "ram/cache.img"
    host.add("a")
    for _ in range(2):
        place = mount(host, "none", host.folder / "ram", "-t", "tmpfs")
        use_once(host)
        unmount(place)
    assert "is not mounted" in host.refusal()


def test_a_cache_that_had_no_note_gets_one(host, ssd):
    use_once(host)
    (note,) = host.folder.glob("run/state/*.mount")
    note.unlink()
    use_once(host)
    ssd.unmount()
    assert "is not mounted" in host.refusal()


def test_an_older_cache_under_the_mount_point_is_not_used(host, ssd):
    ssd.unmount()
    use_once(host)
    ssd.mount()
    host.leave_dirty("a", DATA)
    shutil.copy(ssd.place / "cache.img", host.cache_file)
    ssd.unmount()
    assert "may be an older cache" in host.refusal("--force-format")
    host.cache_file.rename(ssd.place / "cache.img")
    os.unlink(note_in(host.refusal()))
    host.start()
    assert host.connect("a").pread(len(DATA), 0) == DATA


def test_a_bind_mount_is_missed_and_so_is_its_source(host, ssd):
    host.device["path"] = "bound/cache.img"
    bound = mount(host, ssd.place, host.folder / "bound", "--bind")
    use_once(host)
    unmount(bound)
    assert f"{bound} is not mounted" in host.refusal()
    ssd.unmount()
    mount(host, ssd.place, bound, "--bind")
    assert "something else is mounted there" in host.refusal()
    assert not os.listdir(ssd.place)


def test_a_directory_that_only_a_sandbox_mounts_is_not_missed(host):
    host.add("a")
    host.device["path"] = "own/cache.img"
    own = mount(host, host.folder / "own", host.folder / "own", "--bind")
    use_once(host)
    unmount(own)
    use_once(host)


def test_a_mount_in_fstab_is_missed_at_the_first_start(host):
    place, fstab = host.folder / "fast ssd", host.folder / "fstab"
    place.mkdir()
    (host.folder / "link").symlink_to(place / "cache.img")
    fstab.write_text(f"/dev/none none swap sw\nLABEL=ssd {host.folder}/fast\\040ssd/ ext4 nofail\n")
    host.device["path"] = "link"
    host.add("a")
    host.write_config()
    prefix = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/fstab && exec "$@"', fstab]
    attempt(*prefix, "true")
    assert f"{place}, which /etc/fstab lists" in run(*prefix, DAEMON, "-c", host.config,
                                                     status=1).stderr
    assert not os.listdir(place)
    mount(host, "none", place, "-t", "tmpfs")
    host.start(prefix=prefix)


def test_one_device_of_several_is_left_out_until_it_is_mounted(host, ssd):
    host.more_devices = [{"path": "second.img", "size": "16M"}]
    use_once(host)
    ssd.unmount()
    host.start()
    assert re.search("is not mounted.*going on without it", host.log)
    assert "is not mounted" in host.reload(status=1).stderr
    assert not os.listdir(ssd.place)
    assert host.connect("a").pread(512, 0) == bytes(512)


def test_a_device_that_a_reload_added_is_missed_too(host, ssd):
    host.device["path"] = "cache.img"
    host.start()
    host.more_devices = [{"path": "ssd/cache.img", "size": "16M"}]
    host.reload()
    wait_for(lambda: "is added" in host.log)
    host.stop()
    ssd.unmount()
    host.start()
    assert "is not mounted" in host.log and not os.listdir(ssd.place)
