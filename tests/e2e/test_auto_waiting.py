"""Guests wait no longer under the default partitioner than under plain write-back LRU.

All times are simulated, so they are the same on every machine.
"""
import random
import subprocess
import sys

import pytest

from harness import KIB, MIB, ROOT, ctl_json, shared_trace

pytestmark = pytest.mark.long_simulation

GIB = 1024 * MIB
LRU = ("--partitioner", "shared", "--write-policy", "wb", "--plain")


def simulate(rows, size, *flags):
    text = "".join(f"{int(seconds * 1e7)},{name},0,{kind},{offset},{length},0\n"
                   for seconds, name, kind, offset, length in sorted(rows, key=lambda row: row[0]))
    return ctl_json("simulate", "--timed", "--cache-size", size, *flags, "-", input=text)


def keeps_up(ours, lru):
    for own, plain in zip(ours["clients"], lru["clients"], strict=True):
        assert own["wait_seconds"] <= 1.1 * plain["wait_seconds"], own["name"]
        for kind in ("write", "flush"):
            assert own[kind]["p99_us"] <= 2 * plain[kind]["p99_us"], (own["name"], kind)


def paced(name, requests, gap=0.015, start=0):
    return [(start + index * gap, name, *request) for index, request in enumerate(requests)]


def scattered(count, size, writes=0, length=16 * KIB):
    """Random requests over `size` bytes that lie far apart, so that reading ahead finds nothing."""
    chance = random.Random(size)
    return [("Write" if chance.random() < writes else "Read",
             chance.randrange(size // length) * 7919 % 10**6 * 4 * MIB, length)
            for _ in range(count)]


def stream(kind, start, size, length=128 * KIB):
    return [(kind, start + offset, length) for offset in range(0, size, length)]


def commits_beside_a_dump():
    dump = stream("Write", GIB, 300 * MIB, MIB)
    return paced("db", [request for index, chunk in enumerate(dump) for request in
                        (chunk, ("Write", index * 8 * KIB, 8 * KIB), ("Flush", 0, 0))])


def files_read_after_they_are_written():
    rows = paced("vm", scattered(3000, GIB, writes=1))
    for day in range(4):
        rows += paced("vm", stream("Write", day * GIB, 16 * MIB), start=900 + day * 43200)
        rows += paced("vm", stream("Read", day * GIB, 16 * MIB), start=1020 + day * 43200)
    return rows


def reads_between_the_writes_of_a_stream():
    writes, reads = stream("Write", 0, 400 * MIB), scattered(3200, 256 * MIB)
    return paced("vm", [request for pair in zip(writes, reads) for request in pair])


LOADS = {
    "commits beside a dump": commits_beside_a_dump,
    "files read after they are written": files_read_after_they_are_written,
    "reads between the writes of a stream": reads_between_the_writes_of_a_stream,
    "a small hot set at leisure": lambda: paced(
        "vm", scattered(3000, 4 * MIB, 0.85, 128 * KIB), gap=120),
    "a loop that just fits": lambda: paced("vm", 5 * stream("Read", 0, 30 * MIB)),
    "a busy guest beside a quiet one": lambda: (
        paced("busy", scattered(24000, 25 * MIB))
        + paced("quiet", scattered(8000, 22 * MIB), gap=0.045)),
    "bursts of writes beside a reader": lambda: paced("reader", scattered(16000, 26 * MIB)) + [
        row for burst in range(4) for row in paced(
            "writer", stream("Write", burst * GIB, 8 * MIB, 16 * KIB), 0.002, 30 + 60 * burst)],
}


@pytest.mark.parametrize("disk", ["hdd", "ssd"])
@pytest.mark.parametrize("load", LOADS)
def test_no_guest_is_slower_than_under_lru(load, disk):
    rows = LOADS[load]()
    keeps_up(simulate(rows, "32M", "--disk", disk), simulate(rows, "32M", "--disk", disk, *LRU))


def test_a_hot_set_is_kept_in_a_cache_whose_sample_cannot_see_it():
    scan = stream("Read", 8 * 1024 * GIB, 4 * GIB, MIB)
    rows = paced("vm", [request for pair in zip(scan, scattered(4096, 4 * MIB, 0.3))
                        for request in pair])
    keeps_up(simulate(rows, "100G"), simulate(rows, "100G", *LRU))


def test_wear_has_a_price_only_at_a_rate_that_wears_the_ssd():
    requests = scattered(30000, 4 * GIB)
    slow = simulate(paced("vm", requests, 120), "32M", "--epoch", "1h")["clients"][0]
    fast = simulate(paced("vm", requests), "32M")["clients"][0]
    assert slow["forecast"]["price_seconds_per_gb"] == 0 < fast["forecast"]["price_seconds_per_gb"]
    assert fast["ssd_write_bytes"] < 0.5 * slow["ssd_write_bytes"]


def test_a_higher_price_spares_the_ssd_but_costs_no_waiting(tmp_path):
    rows = paced("vm", scattered(20000, 4 * GIB) + 2 * scattered(4000, 24 * MIB, 0.3))
    runs = []
    for price in (0.001, 1e6):
        (tmp_path / "conf").write_text(f"policy = {{ wear_price = {price:f}; }};")
        runs.append(simulate(rows, "32M", "-c", tmp_path / "conf"))
    assert runs[1]["total"]["ssd_write_bytes"] < 0.5 * runs[0]["total"]["ssd_write_bytes"]
    keeps_up(runs[1], simulate(rows, "32M", *LRU))


def test_the_mix_of_public_traces(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/mix.py", shared_trace("msr-web_0.csv").parent,
                    tmp_path], check=True)
    ours, lru = (ctl_json("simulate", "--timed", "--spacing", "15ms", "--cache-size", "256M",
                          *flags, *sorted(tmp_path.iterdir())) for flags in ((), LRU))
    keeps_up(ours, lru)
    for key, most in (("wait_seconds", 0.6), ("hdd_busy_seconds", 0.7), ("ssd_write_bytes", 0.65)):
        assert ours["total"][key] <= most * lru["total"][key]
