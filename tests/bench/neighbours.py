"""What a client's cache hits feel of a neighbour's flood, and of a drain."""
import statistics
import threading
from contextlib import ExitStack

from fio import command, measure
from servers import Cache, Server, nbdcache, nbdkit, running
from speed import DISK_MIB, HOT_MIB, Bench, head, row, warm

PACED = f"rw=randread bs=4k rate_iops=1000 size={HOT_MIB}m"
# This neighbour shares only the cores.
ELSEWHERE = "4 KiB reads of a null plugin"
LOADS = {"Nothing": "", "4 KiB reads": "rw=randread bs=4k iodepth=32",
         "1 MiB reads": "rw=read bs=1m iodepth=8", "A drain": "rw=randwrite bs=4k iodepth=32",
         ELSEWHERE: "rw=randread bs=4k iodepth=32"}


def beside(bench: Bench, cache: Cache, name: str) -> tuple[float, float]:
    """The 99th percentile, and the percentage of target misses."""
    load, targets = LOADS[name], cache.targets[1:]
    with ExitStack() as stack:
        if name == ELSEWHERE:
            targets = stack.enter_context(nbdkit(bench.folder / "null.sock", "null", "1G")).targets
        if "write" in load:
            measure(Server(targets), f"{load} io_size={DISK_MIB // 2}m")
            drain = threading.Thread(target=cache.ctl, args=["drain"])
            drain.start()
            stack.callback(drain.join)
        elif load:
            flood = command(targets, f"{load} time_based runtime=1h")
            stack.enter_context(running(*flood))
        before = cache.ctl("status")["clients"][0]
        p99 = measure(Server(cache.targets[:1]), bench.timed(PACED)).p99_us
        after = cache.ctl("status")["clients"][0]
    return p99, (100 * (after["target_misses"] - before["target_misses"])
                 / (after["read_requests"] - before["read_requests"]))


def run_neighbours(bench: Bench) -> None:
    clients = [{"backing": bench.image("ours"), "latency_target": "200us"},
               {"backing": bench.image("peer"), "write_policy": "wb"}]
    figures: dict[str, list[list[float]]] = {name: [] for name in LOADS}
    for scheduler in ("lmst", "none"):
        with nbdcache(bench.folder, clients, scheduler=scheduler) as cache:
            warm(cache, DISK_MIB)
            for name in LOADS:
                rounds = [beside(bench, cache, name) for _ in range(bench.rounds)]
                figures[name].append([statistics.median(values) for values in zip(*rounds)])
    head("The neighbour does", "p99 of hits in µs", "Target misses in %")
    for name, (on, off) in figures.items():
        row(name, f"{on[0]:.0f} / {off[0]:.0f}", f"{on[1]:.1f} / {off[1]:.1f}")
