"""With cache.mirror, one cache device may fail in any way, and no answered write is lost."""
import os
import shutil

import pytest

from harness import CTL, KIB, MIB, ctl_json, noise, run, wait_for

BLOCK = 4 * KIB
DATA, NEWER = noise(2 * MIB, 1), noise(2 * MIB, 2)
NAMES = ["cache.img", "second.img"]


def device(name, size="16M"):
    return {"path": name, "size": size}


@pytest.fixture
def mirror(host):
    host.more_devices, host.cache["mirror"] = [device("second.img")], True
    host.add("a", write_policy="wb", release_after="never")
    return host


def cache_of(host):
    return host.status()["cache"]


def on_disk(host):
    return (host.folder / "a.raw").read_bytes()[:len(DATA)]


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def rot(path, block):
    overwrite(path, path.read_bytes().index(block), b"rot")


def assert_mirrors_again(host):
    """A new write stays dirty, and is in each of two files."""
    wait_for(lambda: cache_of(host)["mirror"] == "whole")
    block = noise(BLOCK, host.starts + 100)
    host.write("a", block, 8 * MIB)
    assert host.status("a")["dirty_bytes"] >= BLOCK
    assert sum(block in path.read_bytes() for path in host.folder.glob("*.img")) == 2


def assert_degraded(host, data):
    assert host.read("a", len(data)) == data
    assert cache_of(host)["mirror"] == cache_of(host)["state"] == "degraded"
    wait_for(lambda: host.status("a")["dirty_bytes"] == 0)
    assert on_disk(host) == data
    assert host.status("a")["write_policy"] == "wt"
    assert "the mirror lacks a second device" in host.ctl("status").stdout
    assert 'nbdcache_mirror_state{state="degraded"} 1' in host.ctl("metrics").stdout


def test_dirty_blocks_are_on_both_devices_and_clean_ones_on_one(mirror):
    mirror.leave_dirty("a", DATA)
    for name in NAMES:
        held = (mirror.folder / name).read_bytes()
        assert DATA[:MIB] in held and DATA[MIB:] in held
    mirror.start()
    assert "are on the same disk" in mirror.log
    assert "all dirty data is on two devices" in mirror.ctl("status").stdout
    assert all(one["written_bytes"] >= len(DATA) for one in cache_of(mirror)["devices"])
    assert mirror.ctl("metrics").stdout.count("nbdcache_device_written_bytes_total{") == 2
    mirror.ctl("drain", "a")
    handle = mirror.connect("a")
    for at in range(0, 32 * MIB, MIB):
        handle.cache(MIB, at)
    cache = cache_of(mirror)
    assert cache["used_bytes"] > 0.9 * cache["capacity_bytes"] > 24 * MIB


DAMAGES = {
    "deleted": lambda path: path.unlink(),
    "cut short": lambda path: os.truncate(path, 8 * MIB),
    "overwritten": lambda path: overwrite(path, 0, noise(16 * MIB, 3)),
    "both superblocks": lambda path: [overwrite(path, at + 40, b"rot") for at in (0, 64 * KIB)],
    "journal": lambda path: overwrite(path, 128 * KIB, noise(512 * KIB, 4)),
    "slots": lambda path: overwrite(path, MIB, noise(15 * MIB, 5)),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_kill_and_the_loss_of_either_device_lose_nothing(mirror, name, damage):
    mirror.leave_dirty("a", DATA, crash=True)
    DAMAGES[damage](mirror.folder / name)
    mirror.start()
    assert mirror.read("a", len(DATA)) == DATA
    assert mirror.status("a")["lost_bytes"] == 0
    if damage in ("overwritten", "both superblocks"):
        assert_degraded(mirror, DATA)
        (mirror.folder / name).unlink()
    mirror.reload()
    assert_mirrors_again(mirror)
    mirror.stop()
    assert on_disk(mirror) == DATA


def test_a_device_that_has_no_size_any_more_does_not_stop_the_start(mirror):
    mirror.leave_dirty("a", DATA, crash=True)
    del mirror.device["size"]
    os.truncate(mirror.cache_file, 0)
    mirror.start()
    assert_degraded(mirror, DATA)


def test_a_device_that_returns_with_old_contents_is_never_believed(mirror):
    first, second = (mirror.folder / name for name in NAMES)
    away = mirror.folder / "away"
    mirror.leave_dirty("a", DATA, crash=True)
    del mirror.device["size"], mirror.more_devices[0]["size"]
    first.rename(away)
    mirror.start()
    assert_degraded(mirror, DATA)
    mirror.write("a", NEWER)
    assert on_disk(mirror) == NEWER
    mirror.kill()

    away.rename(first)
    second.rename(away)
    assert "journal is missing" in mirror.refusal()
    mirror.ctl("recover", status=1)
    assert on_disk(mirror) == NEWER

    away.rename(second)
    mirror.start()
    assert mirror.read("a", len(NEWER)) == NEWER
    assert_mirrors_again(mirror)


def test_a_device_restored_from_an_old_image_is_repaired_at_the_start(mirror):
    first, second = (mirror.folder / name for name in NAMES)
    mirror.leave_dirty("a", DATA)
    shutil.copy(first, mirror.folder / "old")
    mirror.leave_dirty("a", NEWER)
    shutil.copy(mirror.folder / "old", first)
    mirror.start()
    assert "512 dirty blocks" in mirror.log and "were repaired" in mirror.log
    mirror.kill()
    second.unlink()
    mirror.start()
    assert mirror.read("a", len(NEWER)) == NEWER


def test_an_image_from_before_a_device_grew_does_not_stop_the_start(mirror):
    mirror.device, mirror.more_devices = device("cache.img", "4M"), [device("second.img", "32M")]
    mirror.leave_dirty("a", DATA[:256 * KIB])
    shutil.copy(mirror.cache_file, mirror.folder / "old")
    mirror.start()
    mirror.device = device("cache.img", "32M")
    mirror.reload()
    mirror.write("a", NEWER * 4)
    assert mirror.status("a")["dirty_bytes"] == 8 * MIB
    mirror.kill()
    shutil.copy(mirror.folder / "old", mirror.cache_file)
    mirror.start()
    assert mirror.read("a", 8 * MIB) == NEWER * 4
    mirror.reload()
    assert_mirrors_again(mirror)


def test_a_bad_copy_is_reported_by_check_and_repaired_by_a_read(mirror):
    mirror.leave_dirty("a", DATA)
    for name, at in zip(NAMES, (0, MIB)):
        rot(mirror.folder / name, DATA[at:at + BLOCK])
    before = [(mirror.folder / name).read_bytes() for name in NAMES]
    findings = ctl_json("-c", mirror.config, "check", status=1)
    assert (findings["bad_copies"], findings["bad_dirty_blocks"]) == (2, 0)
    assert before == [(mirror.folder / name).read_bytes() for name in NAMES]
    mirror.start()
    assert mirror.read("a", len(DATA)) == DATA
    assert sum(one["errors"] for one in cache_of(mirror)["devices"]) == 2
    wait_for(lambda: cache_of(mirror)["mirror"] == "whole")
    for name in NAMES:
        held = (mirror.folder / name).read_bytes()
        assert DATA[:BLOCK] in held and DATA[MIB:MIB + BLOCK] in held


def test_a_block_is_lost_only_with_both_copies(mirror):
    mirror.leave_dirty("a", DATA)
    for name in NAMES:
        rot(mirror.folder / name, DATA[:BLOCK])
    findings = ctl_json("-c", mirror.config, "check", status=1)
    assert (findings["bad_copies"], findings["bad_dirty_blocks"]) == (0, 1)
    assert findings["clients"][0]["lost_ranges"] == [{"offset": 0, "length": BLOCK}]


@pytest.mark.parametrize("name", NAMES)
def test_a_device_that_dies_under_a_guest_rejoins_by_a_reload(mirror, name):
    mirror.start()
    handle = mirror.connect("a")
    handle.pwrite(DATA, 0)
    overwrite(mirror.folder / name, MIB, bytes(15 * MIB))
    assert handle.pread(len(DATA), 0) == DATA
    handle.flush()
    assert_degraded(mirror, DATA)
    mirror.reload()
    assert_mirrors_again(mirror)
    assert handle.pread(len(DATA), 0) == DATA


def test_a_file_that_was_deleted_is_made_anew_by_a_reload(mirror):
    mirror.start()
    mirror.write("a", DATA)
    mirror.cache_file.unlink()
    mirror.reload()
    assert_mirrors_again(mirror)
    assert mirror.read("a", len(DATA)) == DATA


def test_a_device_is_exchanged_for_another_by_a_reload(mirror):
    mirror.start()
    mirror.write("a", DATA)
    mirror.device = device("third.img", "64M")
    mirror.reload()
    mirror.cache_file.unlink()
    assert_mirrors_again(mirror)
    mirror.kill()
    (mirror.folder / "second.img").unlink()
    mirror.start()
    assert mirror.read("a", len(DATA)) == DATA


def test_it_is_switched_on_and_off_by_a_reload(mirror):
    _, mirror.clients["a"]["backing"] = mirror.server(
        "slow", "--filter=error", "file", mirror.folder / "a.raw", "error-pwrite-rate=100%",
        f"error-pwrite-file={mirror.folder / 'broken'}")
    mirror.cache["mirror"] = False
    mirror.start()
    mirror.write("a", DATA)
    assert (cache_of(mirror)["mirror"], cache_of(mirror)["unmirrored_bytes"]) == ("off", 0)
    (mirror.folder / "broken").touch()
    mirror.cache["mirror"] = True
    mirror.reload()
    assert cache_of(mirror)["mirror"] == "catching_up"
    assert cache_of(mirror)["unmirrored_bytes"] == len(DATA)
    assert "only one good copy" in mirror.ctl("status").stdout
    (mirror.folder / "broken").unlink()
    assert_mirrors_again(mirror)
    assert on_disk(mirror) == DATA

    mirror.write("a", NEWER)
    mirror.cache["mirror"], mirror.more_devices = False, []
    mirror.reload()
    assert (cache_of(mirror)["mirror"], len(cache_of(mirror)["devices"])) == ("off", 1)
    mirror.kill()
    mirror.start()
    assert mirror.read("a", len(NEWER)) == NEWER


def test_one_device_is_refused_with_the_ways_out(mirror):
    mirror.more_devices = []
    refusal = mirror.refusal()
    assert "needs two cache devices" in refusal and "set mirror = false" in refusal


def test_no_new_cache_is_made_beside_a_device_that_cannot_be_used(mirror):
    mirror.leave_dirty("a", DATA)
    DAMAGES["both superblocks"](mirror.cache_file)
    (mirror.folder / "second.img").unlink()
    assert "both superblocks" in mirror.refusal()
    DAMAGES["overwritten"](mirror.cache_file)
    assert "holds other data" in mirror.refusal()
    mirror.cache_file.unlink()
    del mirror.device["size"]
    assert "does not exist" in mirror.refusal()


@pytest.mark.parametrize("name", NAMES)
def test_the_offline_tools_need_only_one_device(mirror, name):
    mirror.leave_dirty("a", DATA, crash=True)
    (mirror.folder / name).unlink()
    findings = ctl_json("-c", mirror.config, "check")
    assert findings["cache"]["mirror"] == "degraded"
    assert findings["clients"][0]["dirty_bytes"] == len(DATA)
    run(CTL, "-c", mirror.config, "recover")
    assert on_disk(mirror) == DATA


def test_a_small_device_full_of_hot_blocks_still_takes_copies(mirror):
    mirror.device, mirror.more_devices = device("cache.img", "4M"), [device("second.img", "24M")]
    mirror.start()
    handle = mirror.connect("a")
    for at in range(0, 32 * MIB, 64 * KIB):
        handle.cache(64 * KIB, at)
    for at in range(0, MIB, 64 * KIB):
        handle.pwrite(DATA[at:at + 64 * KIB], at)
    cache = cache_of(mirror)
    assert (cache["mirror"], cache["dirty_bytes"]) == ("whole", MIB)
    assert cache["used_bytes"] > cache["capacity_bytes"] - 3 * MIB


def test_a_small_journal_bounds_dirty_data_only_in_a_mirror(host):
    """The small device's journal area can list about 20 MiB of dirty blocks."""
    host.device, host.more_devices = device("cache.img", "4M"), [device("second.img", "256M")]
    host.add("a", write_policy="wb", release_after="never")
    host.start()
    host.write("a", DATA * 16)
    assert host.status("a")["dirty_bytes"] == 32 * MIB
    host.cache["mirror"] = True
    host.reload()
    assert_mirrors_again(host)
    host.kill()
    (host.folder / "second.img").unlink()
    host.start()
    assert host.read("a", 8 * MIB) == DATA * 4
