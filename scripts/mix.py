"""usage: mix.py TRACE_DIRECTORY OUTPUT_DIRECTORY; stretches six public traces to two hours."""
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

Request = tuple[float, bool, int, int]  # time, whether it writes, offset, length

MIX_SECONDS = 7200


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


def write_mix(traces: Path, folder: Path) -> list[Path]:
    return [stretched(traces / name, folder) for name in MIX]


if __name__ == "__main__":
    write_mix(Path(sys.argv[1]), Path(sys.argv[2]))
