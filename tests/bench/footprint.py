"""What the daemon holds: for idle clients, for a huge disk, and over a long run."""
import os
import subprocess
import time
from pathlib import Path

from fio import measure
from servers import Server, cpu_seconds, family_of, memory_kib, nbdcache
from speed import Bench, head, row

CLIENTS = 256
EPOCH_SECONDS = 60
SOAK_MINUTES = 10


def sparse_disks(bench: Bench, count: int) -> list[dict[str, object]]:
    paths = [bench.folder / f"sparse{index}.raw" for index in range(count)]
    for path in paths:
        path.touch()
        os.truncate(path, 1 << 30)
    return [{"backing": path} for path in paths]


def run_idle(bench: Bench) -> None:
    with nbdcache(bench.folder, []) as cache:
        time.sleep(1)
        empty = memory_kib(cache.pid)
    head("Clients", "KiB each, never used", "KiB each, after use", "nbdkits left", "Idle CPU in %")
    for count in (CLIENTS // 10, CLIENTS):
        with nbdcache(bench.folder, sparse_disks(bench, count)) as cache:
            unused = memory_kib(cache.pid)
            for first in range(0, count, 16):
                measure(Server(cache.targets[first:first + 16]),
                        "rw=randrw bs=4k iodepth=16 io_size=1m")
            time.sleep(2 * EPOCH_SECONDS + 5)
            before = cpu_seconds(cache.pid)
            time.sleep(10)
            row(count, (unused - empty) // count, (memory_kib(cache.pid) - empty) // count,
                len(family_of(cache.pid)) - 1, f"{(cpu_seconds(cache.pid) - before) * 10:.1f}")


def run_soak(bench: Bench) -> None:
    head("Minute", "The daemon's KiB", "Descriptors", "Reloads and reconnects")
    clients = [{"backing": bench.image(name)} for name in ("ours", "peer")]
    with nbdcache(bench.folder, clients, "256M", ram="32M") as cache:
        start, rounds = time.monotonic(), 0
        for minute in range(1, SOAK_MINUTES + 1):
            while time.monotonic() < start + 60 * minute:
                measure(cache, "rw=randrw bsrange=4k-64k iodepth=8 fsync=64 time_based runtime=1")
                cache.ctl("reload")
                rounds += 1
            resident = subprocess.check_output(["ps", "-o", "rss=", str(cache.pid)])
            row(minute, int(resident), len(list(Path(f"/proc/{cache.pid}/fd").iterdir())), rounds)
