"""Runs the benchmarks, and prints the tables of docs/performance.md."""
import argparse
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from footprint import run_idle, run_soak
from neighbours import run_neighbours
from pgbench import run_pgbench
from servers import BUILD
from speed import CASE_NAMES, FRONTENDS, SETUPS, Bench, run_speed


def run_scale(bench: Bench) -> None:
    for size in ("102G", "1T"):
        subprocess.run([BUILD / "tests/bench/bench-scale", size], cwd=bench.folder, check=True)


PARTS: dict[str, Callable[[Bench], None]] = {
    **{name: functools.partial(run_speed, setup=setup) for name, setup in SETUPS.items()},
    "pgbench": run_pgbench,
    "neighbours": run_neighbours, "idle": run_idle, "scale": run_scale, "soak": run_soak}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART",
                        help=f"of {', '.join(PARTS)}; the default is the first five")
    parser.add_argument("--directory", default="/var/tmp", help="on the SSD; it needs 20 GiB")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="for each server in a round")
    parser.add_argument("--frontend", action="append", choices=FRONTENDS,
                        help="measure only this frontend")
    parser.add_argument("--case", action="append", choices=CASE_NAMES, metavar="CASE", default=[],
                        help="run only this case of the first five parts; it may be repeated: "
                        + "; ".join(CASE_NAMES))
    options = parser.parse_args()
    for part in set(options.parts) - set(PARTS):
        parser.error(f"{part} is not one of {', '.join(PARTS)}")
    if min(options.rounds, options.seconds) < 1:
        parser.error("--rounds and --seconds must be at least 1")
    frontends = [name for name in FRONTENDS if name in (options.frontend or FRONTENDS)]
    with tempfile.TemporaryDirectory(prefix="nbdcache.", dir=options.directory) as folder:
        for part in options.parts or SETUPS:
            PARTS[part](Bench(Path(folder).resolve(), options.rounds, options.seconds,
                              frontends, options.case))


if __name__ == "__main__":
    main()
