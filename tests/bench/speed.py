"""nbdcache and its peers, in turn, under the same fio jobs."""
import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from fio import Result, measure
from servers import MIB, Cache, Server, nbdcache, nbdkit, qemu_nbd, written_file

DISK_MIB = 512
HOT_MIB = 64
READ = "rw=randread bs=4k iodepth=32"
WRITE = "rw=randwrite bs=4k iodepth=32"

Case = tuple[str, str, Cache, dict[str, Server]]  # its name, fio's options, and who runs it


@dataclass
class Bench:
    folder: Path
    rounds: int
    seconds: int

    def image(self, name: str, mib: int = DISK_MIB) -> Path:
        return written_file(self.folder / f"{name}.raw", mib)

    def timed(self, options: str) -> str:
        return f"{options} time_based runtime={self.seconds}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def median(results: list[Result], field: str) -> str:
    return f"{statistics.median(getattr(result, field) for result in results):,.0f}"


def compare(bench: Bench, name: str, options: str, ours: Cache,
            peers: Mapping[str, Server]) -> None:
    """A ratio is taken within a round, as the machine's speed drifts between them."""
    servers: dict[str, Server] = {"nbdcache": ours, **peers}
    results: dict[str, list[Result]] = {label: [] for label in servers}
    reads, hits = ours.total("read_blocks"), ours.total("read_hit_blocks")
    for turn in range(bench.rounds):
        for label in list(servers)[::-1 if turn % 2 else 1]:
            results[label].append(measure(servers[label], bench.timed(options)))
    reads, hits = ours.total("read_blocks") - reads, ours.total("read_hit_blocks") - hits
    for label, own in results.items():
        ratios = [a.rate / b.rate for a, b in zip(results["nbdcache"], own)]
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        if label == "nbdcache":
            ratio = f"{100 * hits / reads:.0f}% hits" if reads else ""
        row(name, label, median(own, "rate"), ratio, median(own, "p50_us"), median(own, "p99_us"),
            median(own, "cpu_us") if servers[label].pid else "")
        name = ""


def warm(server: Server, mib: int) -> None:
    """Twice, as a block may have to earn its place."""
    measure(server, f"rw=read bs=1m iodepth=4 size={mib}m loops=2")


def from_ssd(bench: Bench, stack: ExitStack) -> Iterator[Case]:
    ours = stack.enter_context(
        nbdcache(bench.folder, [{"backing": bench.image("ours"), "write_policy": "wb"}]))
    peer = {"qemu-nbd": stack.enter_context(qemu_nbd(bench.image("peer")))}
    null = stack.enter_context(nbdkit(bench.folder / "null.sock", "null", DISK_MIB * MIB))
    bare = {"the device": Server([str(bench.image("bare"))])}
    warm(ours, DISK_MIB)
    yield "read", READ, ours, {**peer, "null plugin": null, **bare}
    yield "read, depth 1", "rw=randread bs=4k", ours, {**peer, **bare}
    yield "1 MiB read", "rw=read bs=1m iodepth=4", ours, peer
    yield "write and flush", "rw=randwrite bs=4k fsync=1", ours, {**peer, **bare}
    yield "write", WRITE, ours, peer


def from_ram(bench: Bench, stack: ExitStack) -> Iterator[Case]:
    ours = stack.enter_context(nbdcache(bench.folder, [{"backing": bench.image("ours")}], ram="1G"))
    peer = stack.enter_context(nbdkit(bench.folder / "filter.sock", "--filter=cache", "file",
                                      bench.image("peer"), "cache-on-read=true"))
    null = stack.enter_context(nbdkit(bench.folder / "null.sock", "null", DISK_MIB * MIB))
    warm(ours, DISK_MIB)
    warm(peer, DISK_MIB)
    yield "read from RAM", READ, ours, {"cache filter": peer, "null plugin": null}


def missing(bench: Bench, stack: ExitStack) -> Iterator[Case]:
    """The disk is 64 times the cache, and the policy is the default. Each case starts afresh."""
    peer = {"qemu-nbd": stack.enter_context(qemu_nbd(bench.image("peer-large", 2048)))}
    for name, options in [("missed read", READ), ("stream of reads", "rw=read bs=1m iodepth=4"),
                          ("stream of writes", "rw=write bs=1m iodepth=4")]:
        with nbdcache(bench.folder, [{"backing": bench.image("ours-large", 2048)}], "32M") as ours:
            measure(ours, bench.timed(options))
            yield name, options, ours, peer


def slow_disk(bench: Bench, stack: ExitStack, index: int) -> Server:
    return stack.enter_context(nbdkit(
        bench.folder / f"slow{index}.sock", "--filter=noparallel", "--filter=delay", "memory",
        HOT_MIB * MIB, "serialize=all-requests", "delay-read=8ms", "delay-write=8ms"))


def skewed(bench: Bench, stack: ExitStack) -> Iterator[Case]:
    disks = [slow_disk(bench, stack, index).targets[0] for index in range(8)]
    ours = stack.enter_context(nbdcache(bench.folder, [{"backing": uri} for uri in disks[:4]]))
    warm(ours, HOT_MIB)
    yield ("Zipf, four slow disks", "rw=randrw rwmixread=70 bs=4k iodepth=4 "
           "random_distribution=zipf:1.1", ours, {"no cache": Server(disks[4:])})


Setup = Callable[[Bench, ExitStack], Iterator[Case]]
SETUPS: dict[str, Setup] = {"ssd": from_ssd, "ram": from_ram, "misses": missing, "zipf": skewed}


def run_speed(bench: Bench, setup: str) -> None:
    head("Case", "Server", "Requests/s", "Our ratio", "p50 µs", "p99 µs", "CPU µs")
    with ExitStack() as stack:
        for case in SETUPS[setup](bench, stack):
            compare(bench, *case)
