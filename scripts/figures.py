"""Simulates the papers' comparisons, and prints them as Markdown tables."""
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import waiting
from chart import Point, chart
from mix import save, write_mix
from paper_cost import bins_microseconds, lru_microseconds

Run = dict[str, Any]

CHART = Path(__file__).resolve().parents[1] / "docs/auto.svg"
# A trace, its length in seconds, and what bcache and dm-cache wrote for it.
KERNEL_WEAR = [("msr-web_0.csv", 13818, 2.48e9, 0.47e9),
               ("cloudphysics-sample.csv", 7200, 1.93e9, 0.57e9)]
GAUSSIAN_SECONDS = 1800
GAUSSIAN_BLOCKS = (10 << 30) // 4096


def gaussian(path: Path, rate: float, sigma: int) -> Path:
    chance = random.Random(sigma)
    blocks = (int(chance.gauss(GAUSSIAN_BLOCKS / 2, sigma)) % GAUSSIAN_BLOCKS
              for _ in range(int(rate * GAUSSIAN_SECONDS)))
    return save(path, ((index / rate, False, block * 4096, 4096)
                       for index, block in enumerate(blocks)))


def simulate(ctl: str, traces: Sequence[Path], sizes: str, partitioners: str,
             policy: str, cache: str = "") -> list[Run]:
    with tempfile.NamedTemporaryFile("w", buffering=1) as config:
        print(f"policy = {{ {policy} }}; cache = {{ {cache} }};", file=config)
        output = subprocess.check_output([ctl, "-c", config.name, "simulate", "--json",
                                          "--cache-size", sizes, "--partitioner", partitioners,
                                          *traces])
    result = json.loads(output)
    runs: list[Run] = result.get("runs", [result])
    return runs


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)


def io_seconds(run: Run) -> float:
    return float(run["total"]["hdd_busy_seconds"] + run["total"]["ssd_busy_seconds"])


def hit_percent(figures: Run) -> str:
    return f"{100 * figures['read_hit_blocks'] / figures['read_blocks']:.1f}"


def change(ratio: float) -> str:
    return f"{100 * (ratio - 1):+.0f}%"


def eci_against_centaur(eci: Run, centaur: Run) -> list[str]:
    speed = io_seconds(centaur) / io_seconds(eci)
    space = [sum(client["mean_quota_bytes"] for client in run["clients"]) for run in (eci, centaur)]
    return [change(speed), change(speed * space[1] / space[0]),
            change(eci["total"]["ssd_write_bytes"] / centaur["total"]["ssd_write_bytes"])]


def point_of(run: Run) -> Point:
    return run["total"]["ssd_write_bytes"] / 1e9, run["total"]["hdd_busy_seconds"]


def both_figures(run: Run) -> str:
    return "{1:.0f} / {0:.2f}".format(*point_of(run))


def auto_figures(ctl: str, traces: Path, mix: Sequence[Path], runs: Sequence[Run]) -> None:
    by_price = [point_of(simulate(ctl, mix, "256M", "auto", f"wear_price = {price};")[0])
                for price in (1, 3, 6, 12, 24, 48)]
    others = {run["partitioner"]: point_of(run) for run in runs}
    default = others.pop("auto")
    CHART.write_text(chart(others, default, by_price))
    table(["Trace", "`auto` on bcache's budget", "`auto` on dm-cache's"],
          ([name, *(both_figures(simulate(ctl, [traces / name], "256M", "auto",
                                          f'write_budget = "{wear * 86400 / seconds:.0f}";')[0])
                    for wear in wears)] for name, seconds, *wears in KERNEL_WEAR))


def waiting_figures(ctl: str, mix: Sequence[Path], recorded: Sequence[Path]) -> None:
    table(["The mix", *waiting.HEAD], waiting.rows_of_mix(ctl, mix))
    table(["Alone", *waiting.HEAD], waiting.rows_alone(ctl, [*mix, *recorded]))


def eci_figures(ctl: str, mix: Sequence[Path]) -> None:
    # The least history lets a reuse reach into earlier epochs, but gives their own no weight.
    variants = {"Measured": "history = 0;",
                "URD alone": 'history = 0; write_policy = "wb";',
                "URD alone, across epochs": 'history = 0.000001; write_policy = "wb";'}
    rows = []
    for name, policy in variants.items():
        runs = simulate(ctl, mix, "256M,1G", "eci,centaur",
                        f'epoch = "10m"; lend = false; {policy}')
        rows += [[f"{name}, 256 MiB", *eci_against_centaur(*runs[:2])],
                 [f"{name}, 1 GiB", *eci_against_centaur(*runs[2:])]]
    table(["ECI against Centaur", "Speed", "Speed per cost", "SSD writes"], rows)


def bins_against_lru(bins: Run, lru: Run) -> list[str]:
    return [change(io_seconds(bins) / io_seconds(lru)),
            *(change(bins_microseconds(bins, mode) / lru_microseconds(lru, mode))
              for mode in ("random", "sequential"))]


def bin_figures(ctl: str, mix: Sequence[Path]) -> None:
    names = ["vfrm", "g1-vfrm", "g2-vfrm", "grem", "d-grem"]
    runs = simulate(ctl, mix, "256M,1G", ",".join(["shared", *names]), 'epoch = "5m";')
    small, large = runs[:len(names) + 1], runs[len(names) + 1:]
    table(["IO cost against LRU", "Busy time", "The paper's way, random", "Sequential"],
          ([f"`{name}`", *map(" / ".join, zip(bins_against_lru(small[index], small[0]),
                                              bins_against_lru(large[index], large[0])))]
           for index, name in enumerate(names, 1)))


def main(ctl: str, traces: Path, folder: Path, recorded: Sequence[Path]) -> None:
    mix = write_mix(traces, folder)
    waiting_figures(ctl, mix, recorded)
    runs = simulate(ctl, mix, "256M,1G", "all", "")
    half = len(runs) // 2
    table(["Partitioner", "256 MiB", "1 GiB"],
          ([f"`{pair[0]['partitioner']}`", *map(both_figures, pair)]
           for pair in zip(runs[:half], runs[half:])))
    auto_figures(ctl, traces, mix, runs[:half])

    levels = {"None": "", "64 MiB, inclusive": 'ram = "64M";',
              "64 MiB, exclusive": 'ram = "64M"; ram_mode = "exclusive";'}
    totals = {name: simulate(ctl, mix, "256M", "shared", "", cache)[0]["total"]
              for name, cache in levels.items()}
    table(["RAM level", "Read hits in %", "Disk seconds", "GB to the SSD"],
          ([name, hit_percent(total), f"{total['hdd_busy_seconds']:.0f}",
            f"{total['ssd_write_bytes'] / 1e9:.2f}"] for name, total in totals.items()))

    eci_figures(ctl, mix)
    bin_figures(ctl, mix)

    quiet, rows = gaussian(folder / "c1.csv", 358.16, 50000), []
    for rate in (358.16, 607.53):
        runs = simulate(ctl, [quiet, gaussian(folder / "c2.csv", rate, 500000)], "1G",
                        "static,shared", "")
        rows.append([f"Measured, {rate:.0f} IOPS",
                     *(hit_percent(client) for run in runs for client in run["clients"])])
    table(["Hit ratio in %", "Partitioned C1", "C2", "Shared C1", "C2"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(sys.argv[2]), Path(scratch),
             sorted(Path(sys.argv[3]).glob("*.csv")) if sys.argv[3:] else [])
