#!/usr/bin/env python3
"""Checks that the product's calls go downward. Usage: scripts/layers.py BUILD_DIR

It reads the symbols of a finished build, so taking a function's address or using a variable counts
as a call. A callback does not, and neither does an inline function by itself.
"""
import graphlib
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ENGINE = "daemon/engine"
ENGINE_FOLDERS = ["base", "map", "eviction", "core", "schedule", "durability", "limits", "ram",
                  "op", "space", "path", "background", "client", "devices", "saved",
                  "recovery"]
ENGINE_PUBLIC_HEADERS = {"engine.h", "request.h"}

# From the bottom. Folders that share a layer may not call each other. A folder that is not listed
# counts as the nearest one around it.
LAYERS = [
    ["common"],
    ["daemon/device"],
    ["daemon/store"],
    *([f"{ENGINE}/{folder}"] for folder in ENGINE_FOLDERS),
    [ENGINE],
    ["daemon/policy"],
    ["daemon/config"],
    ["daemon/disk"],
    ["daemon/frontend", "plugin"],
    ["daemon/control"],
    ["daemon/service", "ctl"],
    ["daemon/main.c"],
]
HEIGHTS = {folder: height for height, layer in enumerate(LAYERS) for folder in layer}
PRODUCT = ["common", "ctl", "daemon", "plugin"]

# For each source file, the files that it calls, each with one of the symbols that it uses there.
Calls = dict[Path, dict[Path, str]]


def product_objects(build: Path) -> tuple[Path, dict[Path, Path]]:
    """Gives the root of the sources, and the source file of each of the product's objects."""
    info = json.loads((build / "meson-info/meson-info.json").read_text())
    root = Path(info["directories"]["source"]).resolve()
    sources = {}
    for command in json.loads((build / "compile_commands.json").read_text()):
        source = (build / command["file"]).resolve()
        is_product = any(source.is_relative_to(root / folder) for folder in PRODUCT)
        if is_product and Path(command["output"]).parts[0] in PRODUCT:
            sources[build / command["output"]] = source.relative_to(root)
    return root, sources


def read_calls(sources: dict[Path, Path]) -> Calls:
    listing = subprocess.run(["nm", "--extern-only", "--portability", "--print-file-name",
                              *sources], stdout=subprocess.PIPE, text=True)
    if listing.returncode != 0:
        sys.exit("layers: cannot read the objects; finish the build first")
    homes: dict[str, set[Path]] = {}
    uses = []
    for line in listing.stdout.splitlines():
        path, fields = line.rsplit(": ", 1)
        symbol, kind = fields.split()[:2]
        if kind == "U":
            uses.append((sources[Path(path)], symbol))
        else:
            homes.setdefault(symbol, set()).add(sources[Path(path)])
    calls: Calls = {source: {} for source in sources.values()}
    for source, symbol in uses:
        # The programs may each define the same name. A file then uses that of its own program.
        found = homes.get(symbol, set())
        for home in {home for home in found if home.parts[0] == source.parts[0]} or found:
            calls[source].setdefault(home, symbol)
    return calls


def find_cycles(calls: Calls) -> Iterator[str]:
    """Reports a circle, takes one of its calls away, and looks again."""
    graph = {source: sorted(callees) for source, callees in calls.items()}
    while True:
        try:
            graphlib.TopologicalSorter(graph).prepare()
            return
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
        steps = [f"{callee} ({calls[caller][callee]})"
                 for caller, callee in zip(circle, circle[1:])]
        yield f"these files call each other in a circle: {' -> '.join([str(circle[0]), *steps])}"
        graph[circle[0]].remove(circle[1])


def folder_of(source: Path) -> str | None:
    return next((str(path) for path in [source, *source.parents] if str(path) in HEIGHTS), None)


def find_upward_calls(calls: Calls) -> Iterator[str]:
    for source, callees in sorted(calls.items()):
        own = folder_of(source)
        if own is None:
            yield f"{source} is in no layer; add its folder to scripts/layers.py"
            continue
        for callee, symbol in sorted(callees.items()):
            other = folder_of(callee)
            if other not in (None, own) and HEIGHTS[str(other)] >= HEIGHTS[own]:
                yield f"{source} calls {callee} ({symbol}), but {other} is not below {own}"


def find_engine_includes(root: Path) -> Iterator[str]:
    engine = root / ENGINE
    files = (path for folder in PRODUCT for path in sorted((root / folder).rglob("*.[ch]")))
    for path in (path for path in files if not path.is_relative_to(engine)):
        for name in re.findall(r'^\s*#\s*include\s*["<](.+?)[">]', path.read_text(), re.MULTILINE):
            headers = [(base / name).resolve() for base in (path.parent, root, root / "daemon")]
            header = next((header for header in headers if header.exists()), root)
            if (header.is_relative_to(engine)
                    and str(header.relative_to(engine)) not in ENGINE_PUBLIC_HEADERS):
                yield f"{path.relative_to(root)} includes {name}, which is private to the engine"


def main() -> int:
    if len(sys.argv) != 2:
        print("usage: scripts/layers.py BUILD_DIR", file=sys.stderr)
        return 2
    root, sources = product_objects(Path(sys.argv[1]).resolve())
    calls = read_calls(sources)
    faults = [*find_cycles(calls), *find_upward_calls(calls), *find_engine_includes(root)]
    for fault in faults:
        print(f"layers: {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
