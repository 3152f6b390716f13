"""usage: tiers.py NBDCACHECTL; simulates the tables of docs/tiers.md on placement and on LMST."""
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from figures import Run, table
from mix import Request, save

KIB, MIB = 1 << 10, 1 << 20
PLACEMENTS = ["least-loaded", "ara", "round-robin"]
POOLS = ["9,1", "9,3,1", "1,1,1,1", "4,4,2,2,1,1,1,1"]
WRITES = 20000
NEIGHBOUR_SECONDS = 1800


def simulate(ctl: str, config: str, *arguments: str | Path) -> Run:
    with tempfile.NamedTemporaryFile("w", buffering=1) as file:
        print(config, file=file)
        run: Run = json.loads(subprocess.check_output(
            [ctl, "-c", file.name, "simulate", "--json", "--timed", *arguments]))
    return run


def writes(burst: int, rates: Sequence[float]) -> Iterator[Request]:
    """Poisson arrivals of bursts, whose rate takes the next of `rates` after 1,000 writes."""
    chance, seconds = random.Random(1), 0.0
    for index in range(WRITES):
        if index % burst == 0:
            seconds += chance.expovariate(rates[index // 1000 % len(rates)] / burst)
        yield seconds, True, index * 64 * KIB, 16 * KIB


def write_times(ctl: str, trace: Path, pool: str, placement: str) -> str:
    run = simulate(ctl, f'cache = {{ placement = "{placement}"; }};', "--cache-size", "4G",
                   "--partitioner", "shared", "--ssd-speeds", pool, trace)
    client = run["clients"][0]
    return f"{client['write_ns'] / WRITES / 1000:.0f} / {client['write']['p99_us']:.0f}"


def placement_figures(ctl: str, folder: Path) -> None:
    loads = {"Steady": writes(1, [1000]), "Bursts": writes(48, [1000]),
             "Phases": writes(1, [1000, 50000])}
    traces = {name: save(folder / f"{name}.csv", load) for name, load in loads.items()}
    table(["Speeds of the SSDs", "Load", *(f"`{name}`" for name in PLACEMENTS)],
          ([pool.replace(",", " : "), load,
            *(write_times(ctl, trace, pool, placement) for placement in PLACEMENTS)]
           for pool in POOLS for load, trace in traces.items()))


def reads(rate: float, mib: int) -> Iterator[Request]:
    chance, seconds, length = random.Random(mib), 0.0, 64 * KIB
    while seconds < NEIGHBOUR_SECONDS:
        yield seconds, False, chance.randrange(mib * MIB // length) * length, length
        seconds += chance.expovariate(rate)


def read_times(client: Run) -> str:
    reads_made = client["read_requests"]
    mean_ms, misses = client["read_ns"] / reads_made / 1e6, client["target_misses"] / reads_made
    return f"{mean_ms:.1f} / {100 * misses:.0f}"


def lmst_figures(ctl: str, folder: Path) -> None:
    config = """clients = ({ name = "strict"; backing = "a"; latency_target = "1ms"; },
                           { name = "busy"; backing = "b"; latency_target = "20ms"; });"""
    busy = save(folder / "busy.csv", reads(100, 512))
    rows = {name: [f"`{name}`"] for name in ("lmst", "slo", "static", "shared")}
    for mib in (64, 160):
        strict = save(folder / "strict.csv", reads(20, mib))
        for name, row in rows.items():
            run = simulate(ctl, config, "--cache-size", "256M", "--partitioner", name, strict, busy)
            row += map(read_times, run["clients"])
    table(["Partitioner", "Strict, 64 MiB", "Busy beside it", "Strict, 160 MiB", "Busy beside it"],
          rows.values())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        placement_figures(sys.argv[1], Path(scratch))
        lmst_figures(sys.argv[1], Path(scratch))
