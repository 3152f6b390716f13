"""The figures' way to charge a simulation, against sums worked from Tai's tables 10 and 11."""
import runpy
from pathlib import Path

import pytest

from harness import ctl_json

COST = runpy.run_path(str(Path(__file__).resolve().parents[2] / "scripts/paper_cost.py"))
# Two blocks are read, one of them is read again, and a third is written.
ROWS = "0,a,0,Read,0,8192,0\n1,a,0,Read,0,4096,0\n2,a,0,Write,65536,4096,0\n"


def simulated(partitioner):
    return ctl_json("simulate", "--cache-size", "8M", "--partitioner", partitioner, "-", input=ROWS)


def test_lru_pays_for_each_block():
    misses, hit, write, eviction = 2 * (7671 + 58), 135, 58, 135 + 3922
    assert COST["lru_microseconds"](simulated("shared"), "random") == (
        misses + hit + write + eviction)


def test_bins_pay_for_each_request_as_128_kib():
    """No bin is cached in the first epoch, so the SSD sees only the cache's own records."""
    run = simulated("vfrm")
    records = run["devices"][0]["requests"] + run["total"]["ssd_write_bytes"] / 131072
    assert COST["bins_microseconds"](run, "random") == pytest.approx(
        (2 + 12 / 128) * 8665 + (1 + 4 / 128) * 4942 + records * 1241)
