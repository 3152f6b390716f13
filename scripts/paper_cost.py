"""Charges a simulation as Tai's dissertation does (equation 21, tables 10 and 11)."""
from typing import Any, NamedTuple


class Times(NamedTuple):
    """The microseconds of one operation."""
    ssd_read: int
    ssd_write: int
    disk_read: int
    disk_write: int


BLOCK, LARGE = 4 << 10, 128 << 10
TABLE_11 = {"random": {BLOCK: Times(135, 58, 7671, 3922), LARGE: Times(790, 1241, 8665, 4942)},
            "sequential": {BLOCK: Times(53, 59, 63, 92), LARGE: Times(558, 1242, 1070, 1104)}}


def lru_microseconds(run: dict[str, Any], mode: str) -> float:
    """Each block of 4 KiB is an operation of its own."""
    total, times = run["total"], TABLE_11[mode][BLOCK]
    hits = total["read_hit_blocks"]
    return float(hits * times.ssd_read
                 + (total["read_blocks"] - hits) * (times.disk_read + times.ssd_write)
                 + total["write_blocks"] * times.ssd_write
                 + total["backing_write_bytes"] / BLOCK * (times.ssd_read + times.disk_write))


def bins_microseconds(run: dict[str, Any], mode: str) -> float:
    """Each operation is charged as 128 KiB.

    The counters do not say how long each request was. So this counts one operation for each
    request and one more for each 128 KiB, which is never too few.
    """
    total = run["total"]
    ssd_writes = sum(device["requests"] for device in run["devices"]) - total["ssd_reads"]
    work = [(total["ssd_reads"], total["ssd_read_bytes"]), (ssd_writes, total["ssd_write_bytes"]),
            (total["backing_reads"], total["backing_read_bytes"]),
            (total["backing_writes"], total["backing_write_bytes"])]
    return float(sum((requests + size / LARGE) * time
                     for (requests, size), time in zip(work, TABLE_11[mode][LARGE])))
