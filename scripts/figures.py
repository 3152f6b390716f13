"""Simulates the papers' comparisons, and prints them as Markdown tables."""
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

Request = tuple[float, bool, int, int]  # time, whether it writes, offset, length
Run = dict[str, Any]

MIX_SECONDS = 7200
GAUSSIAN_SECONDS = 1800
GAUSSIAN_BLOCKS = (10 << 30) // 4096


def msr(cell: list[str]) -> Request:
    return int(cell[0]), cell[3] == "Write", int(cell[4]), int(cell[5])


# The web search trace has several volumes, which become one disk.
MIX: dict[str, Callable[[list[str]], Request]] = {
    "msr-web_0.csv": msr,
    "msr-hm_0.csv": msr,
    "cloudphysics-sample.csv": lambda c: (int(c[1]), c[2] == "2a", int(c[4]) << 9, int(c[3])),
    "tencent-1437.csv": lambda c: (int(c[0]), c[3] == "1", int(c[1]) << 9, int(c[2]) << 9),
    "alibaba-104.csv": lambda c: (int(c[4]), c[1] == "W", int(c[2]), int(c[3])),
    "spc-websearch.ascii": lambda c: (int(c[0]), c[4] == "0",
                                      int(c[1]) << 35 | int(c[2]) << 9, int(c[3]) << 9),
}


def save(path: Path, requests: Iterable[Request]) -> Path:
    with path.open("w") as out:
        out.writelines(f"{int(seconds * 1e7)},{'Write' if writes else 'Read'},{offset},{length}\n"
                       for seconds, writes, offset, length in requests)
    return path


def stretched(source: Path, folder: Path) -> Path:
    rows = [MIX[source.name](line.replace(",", " ").split())
            for line in source.read_text().splitlines() if line[:1].isdigit()]
    start, span = rows[0][0], rows[-1][0] - rows[0][0]
    return save(folder / source.name,
                (((row[0] - start) / span * MIX_SECONDS, row[1], row[2], row[3]) for row in rows))


def gaussian(path: Path, rate: float, sigma: int) -> Path:
    chance = random.Random(sigma)
    blocks = (int(chance.gauss(GAUSSIAN_BLOCKS / 2, sigma)) % GAUSSIAN_BLOCKS
              for _ in range(int(rate * GAUSSIAN_SECONDS)))
    return save(path, ((index / rate, False, block * 4096, 4096)
                       for index, block in enumerate(blocks)))


def simulate(ctl: str, traces: Sequence[Path], sizes: str, partitioners: str,
             policy: str, cache: str = "") -> list[Run]:
    config = traces[0].parent / "figures.conf"
    config.write_text(f"policy = {{ {policy} }}; cache = {{ {cache} }};")
    output = subprocess.check_output([ctl, "-c", config, "simulate", "--json", "--cache-size",
                                      sizes, "--partitioner", partitioners, *traces])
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
    return [f"Measured, {eci['cache_bytes'] >> 20} MiB", change(speed),
            change(speed * space[1] / space[0]),
            change(eci["total"]["ssd_write_bytes"] / centaur["total"]["ssd_write_bytes"])]


def main(ctl: str, traces: Path, folder: Path) -> None:
    mix = [stretched(traces / name, folder) for name in MIX]
    runs = simulate(ctl, mix, "256M,1G", "all", "")
    half = len(runs) // 2
    table(["Partitioner", "256 MiB", "1 GiB"],
          ([f"`{pair[0]['partitioner']}`",
            *(f"{run['total']['hdd_busy_seconds']:.0f} / "
              f"{run['total']['ssd_write_bytes'] / 1e9:.2f}" for run in pair)]
           for pair in zip(runs[:half], runs[half:])))

    levels = {"None": "", "64 MiB, inclusive": 'ram = "64M";',
              "64 MiB, exclusive": 'ram = "64M"; ram_mode = "exclusive";'}
    totals = {name: simulate(ctl, mix, "256M", "shared", "", cache)[0]["total"]
              for name, cache in levels.items()}
    table(["RAM level", "Read hits in %", "Disk seconds", "GB to the SSD"],
          ([name, hit_percent(total), f"{total['hdd_busy_seconds']:.0f}",
            f"{total['ssd_write_bytes'] / 1e9:.2f}"] for name, total in totals.items()))

    runs = simulate(ctl, mix, "256M,1G", "eci,centaur", 'epoch = "10m"; lend = false; history = 0;')
    table(["ECI against Centaur", "Speed", "Speed per cost", "SSD writes"],
          [eci_against_centaur(*runs[:2]), eci_against_centaur(*runs[2:])])

    names = ["vfrm", "g1-vfrm", "g2-vfrm", "grem", "d-grem"]
    runs = simulate(ctl, mix, "256M,1G", ",".join(["shared", *names]), 'epoch = "5m";')
    table(["IO cost against LRU", "256 MiB", "1 GiB"],
          ([f"`{name}`", *(change(io_seconds(runs[base + index]) / io_seconds(runs[base]))
                           for base in (0, len(names) + 1))]
           for index, name in enumerate(names, 1)))

    quiet, rows = gaussian(folder / "c1.csv", 358.16, 50000), []
    for rate in (358.16, 607.53):
        runs = simulate(ctl, [quiet, gaussian(folder / "c2.csv", rate, 500000)], "1G",
                        "static,shared", "")
        rows.append([f"Measured, {rate:.0f} IOPS",
                     *(hit_percent(client) for run in runs for client in run["clients"])])
    table(["Hit ratio in %", "Partitioned C1", "C2", "Shared C1", "C2"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(sys.argv[2]), Path(scratch))
