"""Cache devices that grow, shrink and are trimmed."""
import os

import pytest

from harness import MIB, noise, run, wait_for
from mounts import FileSystem

DATA = noise(6 * MIB)


def sizes(host):
    return [one["size_bytes"] for one in host.status()["cache"]["devices"]]


def allocated(path):
    return os.stat(path).st_blocks * 512


def start_warm(host, write_policy="wb"):
    host.add("a", 64 * MIB, write_policy=write_policy, release_after="never")
    host.policy = {"partitioner": "shared", "plain": True}
    host.start()
    host.write("a", DATA)


def assert_warm(host):
    wait_for(lambda: host.status("a")["used_bytes"] >= len(DATA), 20)
    misses = host.status("a")["backing_read_bytes"]
    assert host.read("a", len(DATA)) == DATA
    assert host.status("a")["backing_read_bytes"] == misses


def test_a_file_grows_and_shrinks_by_reloads_and_stays_warm(host):
    start_warm(host)
    for size in (17, 160, 600, 150, 16):
        host.device["size"] = f"{size}M"
        host.reload()
        assert sizes(host) == [size * MIB] == [host.cache_file.stat().st_size]
        assert allocated(host.cache_file) >= size * MIB or "is not reserved" in host.log
        assert_warm(host)
        if size == 600:
            host.stop("--keep-dirty")
            host.start()
            assert_warm(host)
    assert "draining" not in host.log


@pytest.mark.parametrize("size", [12, 200])
def test_a_start_after_a_crash_applies_a_new_size_to_dirty_data(host, size):
    start_warm(host)
    host.write("a", DATA)
    assert host.status("a")["dirty_bytes"]
    host.kill()
    host.device["size"] = f"{size}M"
    host.start()
    wait_for(lambda: sizes(host) == [size * MIB] == [host.cache_file.stat().st_size])
    host.kill()
    host.start()
    assert host.read("a", len(DATA)) == DATA


def test_a_file_that_a_crash_left_too_long_is_cut(host):
    start_warm(host)
    host.kill()
    os.truncate(host.cache_file, 40 * MIB)
    host.start()
    wait_for(lambda: host.cache_file.stat().st_size == 16 * MIB)
    assert_warm(host)


def test_two_devices_grow_in_one_reload(host):
    host.more_devices = [{"path": "more.img", "size": "8M"}]
    start_warm(host)
    host.device["size"], host.more_devices[0]["size"] = "100M", "90M"
    host.reload()
    assert sizes(host) == [100 * MIB, 90 * MIB]
    assert_warm(host)


def test_a_size_that_suits_only_a_format_drains_the_device(host):
    host.device["size"] = "128M"
    start_warm(host)
    host.device["size"] = "6M"
    host.reload()
    assert "cannot take its new size in place" in host.log and sizes(host) == [6 * MIB]
    assert host.read("a", len(DATA)) == DATA


def test_a_growth_without_room_changes_nothing(host):
    cache = host.device["path"] = FileSystem(host, "fs", "ext4").place / "cache.img"
    start_warm(host)
    host.device["size"] = "1T"
    assert "free; use a smaller size" in host.reload(status=1).stderr
    assert sizes(host) == [16 * MIB] == [cache.stat().st_size]
    assert_warm(host)


def test_a_block_device_that_was_enlarged_grows(host, loop_device):
    ssd = host.disk("ssd", 16 * MIB)
    host.device = {"path": loop_device(ssd)}
    start_warm(host)
    for size, apply in ((40, host.reload), (90, lambda: (host.stop(), host.start()))):
        os.truncate(ssd, size * MIB)
        run("losetup", "--set-capacity", host.device["path"])
        apply()
        wait_for(lambda size=size: sizes(host) == [size * MIB])
        assert_warm(host)
    host.device["size"] = "91M"
    assert "has only" in host.reload(status=1).stderr and sizes(host) == [90 * MIB]


def test_a_block_device_is_trimmed_within_its_size_and_a_file_keeps_its_space(host, loop_device):
    beyond = noise(8 * MIB, 1)
    ssd = host.disk("ssd", 48 * MIB, b"x" * 40 * MIB + beyond)
    host.more_devices = [{"path": loop_device(ssd), "size": "40M"}]
    host.add("a", 64 * MIB, write_policy="wt"), host.add("b")
    host.policy = {"partitioner": "shared", "plain": True}
    host.start("--force-format")
    wait_for(lambda: allocated(ssd) < 16 * MIB)
    reserved = allocated(host.cache_file)
    handle = host.connect("a")
    for at in range(0, 48 * MIB, MIB):
        handle.pwrite(DATA[:MIB], at)
    handle.shutdown()
    assert allocated(ssd) > 36 * MIB
    del host.clients["a"]
    host.reload()
    wait_for(lambda: allocated(ssd) < 16 * MIB)
    host.stop()
    assert ssd.read_bytes()[40 * MIB:] == beyond and allocated(host.cache_file) >= reserved


def test_a_device_that_a_reload_adds_is_trimmed(host, loop_device):
    ssd = host.disk("ssd", 32 * MIB, bytes(32 * MIB))
    start_warm(host)
    assert allocated(ssd) >= 32 * MIB
    host.more_devices = [{"path": loop_device(ssd)}]
    host.reload()
    wait_for(lambda: allocated(ssd) < 8 * MIB)
