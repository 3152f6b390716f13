"""Both frontends of nbdcache and their peers, in turn, under the same fio jobs."""
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from fio import Result, measure
from servers import MIB, Cache, Server, nbdcache, nbdkit, qemu_nbd, written_file

DISK_MIB = 512
HOT_MIB = 64
FRONTENDS = ("direct", "nbdkit")
READ = "rw=randread bs=4k iodepth=32"
WRITE = "rw=randwrite bs=4k iodepth=32"
LARGE_READ = "rw=read bs=1m iodepth=4"
# An amount and not a time, so that a faster server is not aged further.
AGEING = f"{WRITE} io_size={DISK_MIB // 2}m"


@dataclass
class Bench:
    folder: Path
    rounds: int
    seconds: int
    frontends: Sequence[str] = FRONTENDS
    cases: Sequence[str] = ()  # the names of the cases to run; none means all

    def image(self, name: str, mib: int = DISK_MIB) -> Path:
        return written_file(self.folder / f"{name}.raw", mib)

    def timed(self, options: str) -> str:
        return f"{options} time_based runtime={self.seconds}"


@dataclass
class Case:
    name: str
    options: str  # for fio
    references: Sequence[str] = ()  # servers that run it beside the frontends and their peer
    aged: bool = False
    first_pass: bool = False  # each round ages the server again, and goes over the disk once

    def when_aged(self) -> "Case":
        return replace(self, name=f"{self.name}, aged", aged=True,
                       first_pass=self.options == LARGE_READ,
                       references=self.references[-1:] if self.options == READ else ())


@dataclass
class Field:
    """The servers that run a case."""
    ours: dict[str, Cache]  # by frontend
    peer: dict[str, Server]
    references: dict[str, Server]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def figures(results: list[Result], server: Server) -> str:
    fields = ["rate", "p99_us", "cpu_us"] if server.pid else ["rate", "p99_us"]
    return " / ".join(f"{statistics.median(getattr(result, field) for result in results):,.0f}"
                      for field in fields)


def ratio(ours: list[Result], theirs: list[Result]) -> str:
    """It is taken within a round, as the machine's speed drifts between them."""
    ratios = [a.rate / b.rate for a, b in zip(ours, theirs)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def read_counts(cache: Cache) -> tuple[int, int]:
    return cache.total("read_blocks"), cache.total("read_hit_blocks")


def hits_since(cache: Cache, before: tuple[int, int]) -> str:
    reads, hits = (now - then for now, then in zip(read_counts(cache), before))
    return f"{100 * hits / reads:.0f}" if reads else ""


def run_once(bench: Bench, case: Case, server: Server) -> Result:
    if not case.first_pass:
        return measure(server, bench.timed(case.options))
    measure(server, AGEING)
    return measure(server, case.options)


def compare(bench: Bench, case: Case, field: Field) -> None:
    others = {**field.peer, **{name: field.references[name] for name in case.references}}
    servers: dict[str, Server] = {**field.ours, **others}
    results: dict[str, list[Result]] = {label: [] for label in servers}
    before = {label: read_counts(cache) for label, cache in field.ours.items()}
    for turn in range(bench.rounds):
        for label in list(servers)[::-1 if turn % 2 else 1]:
            results[label].append(run_once(bench, case, servers[label]))
    hits = " / ".join(filter(None, (hits_since(cache, before[label])
                                    for label, cache in field.ours.items())))
    for other, server in others.items():
        first = other in field.peer
        cells = [case.name if first else "", other, figures(results[other], server)]
        for label, cache in field.ours.items():
            cells += [figures(results[label], cache) if first else "",
                      ratio(results[label], results[other])]
        row(*cells, hits if first else "")


def warm(server: Server, mib: int) -> None:
    """Twice, as a block may have to earn its place."""
    measure(server, f"{LARGE_READ} size={mib}m loops=2")


def cache_behind(bench: Bench, stack: ExitStack, frontend: str,
                 clients: Sequence[Mapping[str, object]], size: str = "2G",
                 **cache: object) -> Cache:
    folder = bench.folder / frontend
    folder.mkdir(exist_ok=True)
    # The default is not named, so that builds with only one frontend can be measured too.
    choice = {} if frontend == "nbdkit" else {"frontend": frontend}
    return stack.enter_context(
        nbdcache(folder, [{**client, **choice} for client in clients], size, **cache))


def warm_caches(bench: Bench, stack: ExitStack, client: Mapping[str, object],
                ram: str = "") -> dict[str, Cache]:
    ours = {name: cache_behind(bench, stack, name, [{"backing": bench.image(name), **client}],
                               "2G", **({"ram": ram} if ram else {}))
            for name in bench.frontends}
    for cache in ours.values():
        warm(cache, DISK_MIB)
    return ours


def null_plugin(bench: Bench, stack: ExitStack) -> dict[str, Server]:
    return {"null plugin": stack.enter_context(
        nbdkit(bench.folder / "null.sock", "null", DISK_MIB * MIB))}


def from_ssd(bench: Bench, stack: ExitStack) -> Field:
    references = {**null_plugin(bench, stack), "the device": Server([str(bench.image("bare"))])}
    peer = {"qemu-nbd": stack.enter_context(qemu_nbd(bench.image("peer")))}
    return Field(warm_caches(bench, stack, {"write_policy": "wb"}), peer, references)


def mirrored(bench: Bench, stack: ExitStack) -> Field:
    """Each frontend's peer is the same cache without a mirror, on one of the two files."""
    def start(name: str, frontend: str, mirror: bool) -> Cache:
        folder = bench.folder / name
        folder.mkdir(exist_ok=True)
        client = {"backing": bench.image(name), "write_policy": "wb", "frontend": frontend}
        cache = stack.enter_context(nbdcache(folder, [client], mirror=mirror))
        warm(cache, DISK_MIB)
        return cache

    return Field({name: start(name, name, True) for name in bench.frontends},
                 {f"{name}, no mirror": start(f"{name}-single", name, False)
                  for name in bench.frontends}, {})


def from_ram(bench: Bench, stack: ExitStack) -> Field:
    peer = stack.enter_context(nbdkit(bench.folder / "filter.sock", "--filter=cache", "file",
                                      bench.image("peer"), "cache-on-read=true"))
    warm(peer, DISK_MIB)
    return Field(warm_caches(bench, stack, {}, ram="1G"), {"cache filter": peer},
                 null_plugin(bench, stack))


def missing(bench: Bench, stack: ExitStack) -> Field:
    """The disk is 64 times the cache, and the policy is the default."""
    peer = {"qemu-nbd": stack.enter_context(qemu_nbd(bench.image("peer-large", 2048)))}
    return Field({name: cache_behind(bench, stack, name,
                                     [{"backing": bench.image(f"{name}-large", 2048)}], "32M")
                  for name in bench.frontends}, peer, {})


def slow_disks(bench: Bench, stack: ExitStack, owner: str) -> list[str]:
    return [stack.enter_context(nbdkit(
        bench.folder / f"slow-{owner}{index}.sock", "--filter=noparallel", "--filter=delay",
        "memory", HOT_MIB * MIB, "serialize=all-requests", "delay-read=8ms",
        "delay-write=8ms")).targets[0] for index in range(4)]


def skewed(bench: Bench, stack: ExitStack) -> Field:
    ours = {name: cache_behind(bench, stack, name,
                               [{"backing": uri} for uri in slow_disks(bench, stack, name)])
            for name in bench.frontends}
    for cache in ours.values():
        warm(cache, HOT_MIB)
    return Field(ours, {"no cache": Server(slow_disks(bench, stack, "peer"))}, {})


@dataclass
class Setup:
    start: Callable[[Bench, ExitStack], Field]
    groups: list[list[Case]]  # each group gets new caches
    rehearse: bool = False  # a case runs once unmeasured, so that the policy has seen it


def fresh_and_aged(reads: list[Case], writes: list[Case]) -> list[list[Case]]:
    """A case that writes leaves no fresh cache for the next."""
    aged = []
    for case in reads + writes:
        aged.append(case.when_aged())
        if aged[-1].first_pass:
            aged.append(replace(aged[-1], name=f"{aged[-1].name}, later passes", first_pass=False))
    return [*([case] for case in writes), reads + aged]


SETUPS = {
    "ssd": Setup(from_ssd, fresh_and_aged(
        [Case("read", READ, ["null plugin", "the device"]),
         Case("read, depth 1", "rw=randread bs=4k", ["the device"]),
         Case("1 MiB read", LARGE_READ, ["the device"])],
        [Case("write and flush", "rw=randwrite bs=4k fsync=1", ["the device"]),
         Case("write", WRITE)])),
    "mirror": Setup(mirrored, [
        [Case("mirrored write", WRITE), Case("mirrored read", READ),
         Case("mirrored 1 MiB read", LARGE_READ)],
        [Case("mirrored write and flush", "rw=randwrite bs=4k fsync=1")],
        [Case("mirrored 1 MiB write", "rw=write bs=1m iodepth=4")]]),
    "ram": Setup(from_ram, fresh_and_aged([Case("read from RAM", READ, ["null plugin"])], [])),
    "misses": Setup(missing, [[Case("missed read", READ)], [Case("stream of reads", LARGE_READ)],
                              [Case("stream of writes", "rw=write bs=1m iodepth=4")]], True),
    "zipf": Setup(skewed, [[Case("Zipf, four slow disks", "rw=randrw rwmixread=70 bs=4k iodepth=4 "
                                 "random_distribution=zipf:1.1")]])}
CASE_NAMES = [case.name for setup in SETUPS.values() for group in setup.groups for case in group]


def chosen_groups(bench: Bench, setup: Setup) -> Iterator[list[Case]]:
    for group in setup.groups:
        if cases := [case for case in group if not bench.cases or case.name in bench.cases]:
            yield cases


def run_group(bench: Bench, setup: Setup, cases: list[Case], field: Field) -> None:
    aged = False
    for case in cases:
        if case.aged and not case.first_pass and not aged:
            for server in (*field.ours.values(), *field.peer.values()):
                measure(server, AGEING)
            aged = True
        if setup.rehearse:
            for cache in field.ours.values():
                measure(cache, bench.timed(case.options))
        compare(bench, case, field)
        # Reading it all may have tidied the cache.
        aged = aged and not case.first_pass


def run_speed(bench: Bench, setup: Setup) -> None:
    groups = list(chosen_groups(bench, setup))
    if groups:
        print("\nA server's figures are requests a second / p99 in µs / CPU in µs for a request.")
        head("Case", "Peer", "The peer's",
             *(cell for name in bench.frontends for cell in (name, "Ratio")), "Hits in %")
    for cases in groups:
        with ExitStack() as stack:
            run_group(bench, setup, cases, setup.start(bench, stack))
