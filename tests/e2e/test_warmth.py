"""The cache is warm after a crash, and never serves a stale block for it."""
import pytest

from harness import KIB, MIB, noise, wait_for

BLOCK = 4 * KIB
DISK = noise(16 * MIB)
HOT = range(0, 16 * MIB, 2 * BLOCK)


@pytest.fixture
def cache(host):
    host.policy = {"partitioner": "shared", "plain": True}
    return host


def read_hot(host, guest, disk):
    """Gives the share of hits."""
    before = host.status("a")["read_hit_blocks"]
    for offset in HOT:
        assert guest.pread(BLOCK, offset) == disk[offset:offset + BLOCK]
    return (host.status("a")["read_hit_blocks"] - before) / len(HOT)


def await_reload(host):
    wait_for(lambda: host.status("a")["warming_bytes"] == 0)


@pytest.mark.parametrize("policy", ["wb", "wt", "ro"])
def test_nine_tenths_of_the_hits_are_back_after_a_crash_under_a_writing_guest(cache, policy):
    cache.add("a", len(DISK), DISK, write_policy=policy)
    cache.start()
    guest, disk = cache.connect("a"), bytearray(DISK)
    assert read_hot(cache, guest, disk) == 0
    for offset in HOT[:20]:
        disk[offset:offset + BLOCK] = noise(BLOCK, offset + 1)
        guest.pwrite(disk[offset:offset + BLOCK], offset)
    cache.kill()
    cache.start()
    await_reload(cache)
    assert read_hot(cache, cache.connect("a"), disk) >= 0.9


def test_a_server_is_warm_after_a_crash_with_what_it_holds_now(cache):
    path = cache.disk("a", len(DISK), DISK)
    cache.clients["a"] = {"backing": cache.server("store", "file", path)[1], "write_policy": "wt"}
    cache.start()
    guest = cache.connect("a")
    for _ in range(2):
        read_hot(cache, guest, DISK)
    cache.kill()
    other = noise(len(DISK), 1)
    with open(path, "r+b") as file:
        file.write(other)
    cache.start()
    await_reload(cache)
    assert read_hot(cache, cache.connect("a"), other) >= 0.9


def crash_with_no_guest(host):
    path = host.add("a", len(DISK), DISK, write_policy="wb")
    host.start()
    read_hot(host, host.connect("a"), DISK)
    host.stop()
    host.start()
    host.kill()
    return path


def test_a_disk_that_was_not_written_keeps_its_blocks_through_a_crash(cache):
    crash_with_no_guest(cache)
    cache.start()
    assert read_hot(cache, cache.connect("a"), DISK) == 1
    assert cache.status("a")["backing_reads"] == 0


def test_a_disk_that_was_restored_after_a_crash_is_served_as_it_is(cache):
    restored = noise(len(DISK), 1)
    crash_with_no_guest(cache).write_bytes(restored)
    cache.start()
    assert cache.read("a", len(DISK)) == restored


def test_the_total_of_writes_and_the_savings_last_across_a_restart(cache):
    cache.policy["write_budget"] = "100T"
    cache.add("a", write_policy="wb")
    cache.start()
    wait_for(lambda: cache.status()["cache"]["saved_budget_bytes"] > 1024 * MIB)
    cache.write("a", DISK[:4 * MIB])
    before = cache.status()["cache"]
    cache.stop()
    cache.policy["write_budget"] = "2G"
    cache.start()
    after = cache.status()["cache"]
    assert after["devices"][0]["written_bytes"] > before["devices"][0]["written_bytes"] > 4 * MIB
    assert after["saved_budget_bytes"] > 1000 * MIB
