"""Compares what guests wait under `auto` and under plain write-back LRU, as Markdown tables."""
import json
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
Pair = tuple[Figures, Figures]  # under auto, and under LRU

LRU = ("--partitioner", "shared", "--write-policy", "wb", "--plain")
SHARES_OF_WORKING_SET = (0.1, 0.25, 0.5, 1, 2)
SUMS = ("wait_seconds", "hdd_busy_seconds", "ssd_write_bytes")
KINDS = ("read", "write", "flush")
HEAD = ("Waiting", "Disk time", "SSD writes", "Read p99", "Write p99", "Flush p99")


def ask(ctl: str, *arguments: str | Path) -> Figures:
    figures: Figures = json.loads(subprocess.check_output([ctl, *arguments, "--json"]))
    return figures


def compare(ctl: str, traces: Sequence[Path], sizes: str, disk: str = "hdd") -> list[Pair]:
    results = [ask(ctl, "simulate", "--timed", "--spacing", "15ms", "--disk", disk,
                   "--cache-size", sizes, *flags, *traces) for flags in ((), LRU)]
    ours, lru = (result.get("runs", [result]) for result in results)
    return list(zip(ours, lru))


def clients(runs: Sequence[Pair]) -> list[Pair]:
    return [pair for ours, lru in runs for pair in zip(ours["clients"], lru["clients"])]


def span(ratios: Sequence[float]) -> str:
    low, high = f"{min(ratios):.2f}", f"{max(ratios):.2f}"
    return low if low == high else f"{low} to {high}"


def row(label: str, pairs: Sequence[Pair]) -> list[str]:
    """The range of each sum, and the worst of each percentile."""
    cells = [span([ours[key] / lru[key] for ours, lru in pairs]) for key in SUMS]
    for kind in KINDS:
        ratios = [ours[kind]["p99_us"] / lru[kind]["p99_us"] for ours, lru in pairs
                  if lru.get(kind, {}).get("p99_us")]
        cells.append(f"{max(ratios):.2f}" if ratios else "")
    return [label, *cells]


def sizes_for(ctl: str, trace: Path) -> str:
    working_set = ask(ctl, "analyze", trace)["working_set_bytes"]
    return ",".join(str(int(working_set * share)) for share in SHARES_OF_WORKING_SET)


def rows_alone(ctl: str, traces: Sequence[Path]) -> Iterator[list[str]]:
    fast, large = list[Pair](), list[Pair]()
    for trace in traces:
        sizes = sizes_for(ctl, trace)
        yield row(trace.stem, clients(compare(ctl, [trace], sizes)))
        fast += clients(compare(ctl, [trace], sizes, "ssd"))
        large += clients(compare(ctl, [trace], "100G"))
    yield row("All, on a disk as fast as the SSD", fast)
    yield row("All, in 100 GiB", large)


def rows_of_mix(ctl: str, mix: Sequence[Path]) -> Iterator[list[str]]:
    for label, run in zip(("256 MiB", "1 GiB"), compare(ctl, mix, "256M,1G")):
        yield row(f"In all, {label}", [(run[0]["total"], run[1]["total"])])
        yield row(f"Each client, {label}", clients([run]))
