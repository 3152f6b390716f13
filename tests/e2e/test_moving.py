"""A disk that moves between two hosts, and its hot set."""
import json
import random

import pytest

from harness import KIB, MIB, ctl_json, noise, wait_for
from howto import blocks, shell

DISK = 256 * MIB


def hand_over(source, destination, migrate, warms=True):
    save, release, take = blocks("docs/hosts.md", "Moving a VM")
    shell(source, save)
    for host in (source, destination):
        host.clients["web"] = {**source.clients["web"], "write_policy": "off"}
        host.write_config()
    shell(source, release)
    assert source.status("web")["used_bytes"] == 0
    destination.reload()
    migrate()
    del destination.clients["web"]["write_policy"]
    destination.write_config()
    shell(source, take if warms else take.splitlines()[0], peer=destination)
    wait_for(lambda: destination.status("web")["warming_bytes"] == 0)


@pytest.fixture
def pair(host, other_host):
    host.clients["web"] = {"backing": host.server("store", "memory", DISK)[1]}
    for one in (host, other_host):
        one.device["size"] = "64M"
        one.start()
    return host, other_host


@pytest.mark.threads
@pytest.mark.parametrize("exclusive", [False, True])
def test_no_stale_block_is_served_there_or_back(pair, exclusive):
    here, there = pair
    here.clients["web"]["exclusive"] = exclusive
    here.cache["ram"] = there.cache["ram"] = "2M"
    for turn in range(0, 8, 2):
        guest = here.connect("web")
        guest.pwrite(noise(4 * MIB, turn), 0)
        assert guest.pread(4 * MIB, 0) == guest.pread(4 * MIB, 0) == noise(4 * MIB, turn)

        def migrate():
            assert there.connect("web").pread(4 * MIB, 0) == noise(4 * MIB, turn)
            guest.pwrite(noise(4 * MIB, turn + 1), 0)
        hand_over(here, there, migrate)
        assert there.status("web")["used_bytes"] == 4 * MIB
        assert there.connect("web").pread(4 * MIB, 0) == noise(4 * MIB, turn + 1)
        if turn == 2:
            here.stop()
            here.start()
        here, there = there, here


def hits_of_skewed_reads(host, count, seed):
    """Of 16 KiB, by Zipf's law over 2,000 places."""
    places = random.Random(0).sample(range(0, DISK, 16 * KIB), 2000)
    weights = [1 / rank for rank in range(1, len(places) + 1)]
    handle, before = host.connect("web"), host.status("web")
    for offset in random.Random(seed).choices(places, weights, k=count):
        handle.pread(16 * KIB, offset)
    after = host.status("web")
    return (after["read_hit_blocks"] - before["read_hit_blocks"]) / (4 * count)


@pytest.mark.parametrize("warms", [False, True])
def test_hits_after_a_move(pair, warms):
    here, there = pair
    here.policy["plain"] = there.policy["plain"] = True
    here.reload()
    hits_of_skewed_reads(here, 20000, 1)
    hand_over(here, there, lambda: None, warms)
    hits = hits_of_skewed_reads(there, 1000, 2)
    print(f"hits in the first 1,000 reads: {hits:.0%}")
    assert hits > 0.9 if warms else hits < 0.7


def test_a_set_lists_what_is_cached_with_the_hottest_first(host):
    host.add("a", write_policy="wt", eviction="lru")
    host.start()
    handle = host.connect("a")
    for offset in range(0, 10 * MIB, 8 * KIB):
        handle.pwrite(bytes(4 * KIB), offset)
    wait_for(lambda: host.status("a")["used_bytes"] == 5 * MIB)
    handle.pread(4 * KIB, 3 * MIB)
    ranges = json.loads(host.ctl("hotset", "a").stdout)["ranges"]
    assert sorted(ranges) == [[offset, 4 * KIB] for offset in range(0, 10 * MIB, 8 * KIB)]
    assert ranges.index([3 * MIB, 4 * KIB]) < len(ranges) / 8 < ranges.index([0, 4 * KIB])


def test_warming_ends_when_the_cache_is_full_and_skips_what_the_disk_lacks(host):
    host.add("a", DISK)
    host.start()
    hotset = host.folder / "a.hot"
    hotset.write_text(json.dumps({"hotset": 1, "ranges": [[2 * DISK, MIB], [1, 2 * DISK]]}),
                      encoding="utf-8-sig")
    done = ctl_json("-c", host.config, "hotset", "a", "--warm", hotset, "--wait")
    assert done["warming_bytes"] == 0 and done["used_bytes"] > 10 * MIB
    assert host.status("a")["backing_read_bytes"] < 24 * MIB


@pytest.mark.parametrize("text, message", [
    ("", "not JSON"), ('{"hotset": 1, "ranges": [[0, 4096],', "not JSON"),
    ("{}", "not a hot set"), ('{"hotset": 1, "ranges": [[0, 1], [-1, 5]]}', "range 2"),
    ('{"hotset": 1, "ranges": []}', "write policy is off"), (" " * 65 * MIB, "larger than")],
    ids=lambda value: value[:20])
def test_a_set_that_cannot_be_loaded_is_refused(host, text, message):
    host.add("a", write_policy="off")
    host.start()
    (host.folder / "a.hot").write_text(text)
    assert message in host.ctl("hotset", "a", "--warm", host.folder / "a.hot", status=1).stderr
