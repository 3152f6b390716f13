"""PostgreSQL under pgbench, on ext4 on a volume: with no cache, with one, and all on the SSD."""
import os
import shutil
import statistics
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from servers import BUILD, Cache, Server, nbdkit, qemu_nbd, running, wait_for
from speed import Bench, cache_behind, head, hits_since, read_counts, row

SCALE = 20  # about 300 MiB of tables and indexes
SHARED_BUFFERS = "32MB"
CLIENTS = 8
RUN_FACTOR = 5  # a run lasts this many times --seconds, as a slow disk does little in a second
FORGET_SECONDS = 0.5
NO_CACHE, ALL_SSD = "no cache", "all on the SSD"


@dataclass
class Run:
    rate: float  # transactions a second
    mean_ms: float
    p99_ms: float


def installed_versions() -> list[Path]:
    return sorted(Path("/usr/lib/postgresql").glob("*/bin/pgbench"))


def obstacle() -> str:
    if os.geteuid() != 0:
        return "mounting a volume needs root"
    for device in ("/dev/fuse", "/dev/loop-control"):
        try:
            os.close(os.open(device, os.O_RDWR))
        except OSError as error:
            return f"a volume needs FUSE and loop devices, but {device} says: {error.strerror}"
    return "" if installed_versions() else "PostgreSQL is not installed"


def call(*words: object) -> str:
    return subprocess.check_output(list(map(str, words)), text=True).strip()


def as_postgres(home: Path, program: str, *words: object) -> None:
    """The home holds the server's socket and the logs."""
    done = subprocess.run([installed_versions()[-1].with_name(program), *map(str, words)],
                          user="postgres", group="postgres", extra_groups=[], cwd=home,
                          env={"PGHOST": str(home), "LC_ALL": "C"}, text=True, check=False,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        raise RuntimeError(f"{program} failed: {done.stdout}")


@contextmanager
def postgres(home: Path, data: Path, stop_mode: str) -> Iterator[None]:
    as_postgres(home, "pg_ctl", "start", "-D", data, "-l", home / "server.log", "-o",
                f"-h '' -k '{home}' -B {SHARED_BUFFERS}")
    try:
        yield
    finally:
        as_postgres(home, "pg_ctl", "stop", "-D", data, "-m", stop_mode)


def make_template(bench: Bench, home: Path) -> Path:
    """The database is filled once, on the SSD, and each setup gets a copy of its image."""
    tree, image = home / "tree", bench.folder / "template.raw"
    as_postgres(home, "initdb", "--no-sync", "--auth=peer", tree / "db")
    with postgres(home, tree / "db", "fast"):
        as_postgres(home, "pgbench", "--initialize", f"--scale={SCALE}", "postgres")
    call("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d", tree, image, "2G")
    shutil.rmtree(tree)
    return image


@contextmanager
def volume(folder: Path, uri: str) -> Iterator[Path]:
    """The layers of `nbdcachectl mount`, but for any server, and with no page cache below ext4."""
    fuse, mount_point, ready = folder / "fuse", folder / "volume", folder / "fuse.pid"
    fuse.mkdir(exist_ok=True)
    mount_point.mkdir(exist_ok=True)
    ready.unlink(missing_ok=True)
    with ExitStack() as stack:
        stack.enter_context(running("nbdfuse", "--pidfile", ready, fuse / "nbd", uri))
        wait_for(ready.exists)
        stack.callback(call, "umount", "--lazy", fuse)
        loop = call("losetup", "--find", "--show", "--direct-io=on", fuse / "nbd")
        stack.callback(call, "losetup", "--detach", loop)
        call("mount", loop, mount_point)
        stack.callback(call, "umount", mount_point)
        yield mount_point


def table_files(data: Path) -> list[Path]:
    """Those of pgbench's accounts and their index. The rest would stay in any guest's memory."""
    return [path for path in data.glob("base/*/*") if path.stat().st_size > 16 << 20]


def forget(paths: list[Path]) -> None:
    for path in paths:
        with suppress(FileNotFoundError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def little_memory(paths: list[Path]) -> Iterator[None]:
    """Keeps these files out of the page cache, as if they were far larger than the memory."""
    done = threading.Event()

    def keep_forgetting() -> None:
        while not done.wait(FORGET_SECONDS):
            forget(paths)

    forget(paths)
    thread = threading.Thread(target=keep_forgetting)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def transact(bench: Bench, home: Path, tables: list[Path]) -> Run:
    with little_memory(tables):
        as_postgres(home, "pgbench", "--no-vacuum", f"--client={CLIENTS}", "--log",
                    f"--time={RUN_FACTOR * bench.seconds}", "postgres")
    log, = home.glob("pgbench_log.*")
    # A line has the client, a serial number, the latency in µs, the script, and the time it ended.
    lines = [[int(word) for word in line.split()] for line in log.read_text().splitlines()]
    log.unlink()
    latencies = sorted(line[2] / 1e3 for line in lines)
    ends = [line[4] + line[5] / 1e6 for line in lines]
    start = min(end - line[2] / 1e6 for end, line in zip(ends, lines))
    return Run(len(lines) / (max(ends) - start), statistics.mean(latencies),
               latencies[len(latencies) * 99 // 100])


def start_server(bench: Bench, stack: ExitStack, name: str, image: Path) -> Server:
    if name == ALL_SSD:
        return stack.enter_context(qemu_nbd(image))
    disk = stack.enter_context(nbdkit(bench.folder / "seeking.sock",
                                      BUILD / "tests/bench/seeking-disk.so", f"file={image}"))
    if name == NO_CACHE:
        return disk
    return cache_behind(bench, stack, name, [{"backing": disk.targets[0]}])


def report(bench: Bench, label: str, server: Server, rounds: int, home: Path,
           tables: list[Path]) -> None:
    before = read_counts(server) if isinstance(server, Cache) else (0, 0)
    runs = [transact(bench, home, tables) for _ in range(rounds)]
    rates = [run.rate for run in runs]
    spread = f" ({min(rates):,.0f} to {max(rates):,.0f})" if rounds > 1 else ""
    row(label, f"{statistics.median(rates):,.0f}{spread}",
        f"{statistics.median(run.mean_ms for run in runs):,.1f}",
        f"{statistics.median(run.p99_ms for run in runs):,.1f}",
        hits_since(server, before) if isinstance(server, Cache) else "")


def run_setup(bench: Bench, name: str, template: Path, home: Path) -> None:
    image = bench.folder / "database.raw"
    with ExitStack() as stack:
        # Without holes, so that no write has to wait for the host's file system to allocate.
        call("cp", "--sparse=never", "--reflink=never", template, image)
        stack.callback(image.unlink)
        call("sync", image)
        server = start_server(bench, stack, name, image)
        data = stack.enter_context(volume(bench.folder, server.targets[0])) / "db"
        stack.enter_context(postgres(home, data, "immediate"))
        tables = table_files(data)
        if isinstance(server, Cache):
            report(bench, f"{name}, empty cache", server, 1, home, tables)
            # Twice, as a block may have to earn its place.
            for path in tables * 2:
                forget([path])
                path.read_bytes()
            name += ", tables read before"
        report(bench, name, server, bench.rounds, home, tables)


def run_pgbench(bench: Bench) -> None:
    if reason := obstacle():
        print(f"\npgbench is skipped: {reason}.")
        return
    bench.folder.chmod(0o711)
    home = bench.folder / "postgres"
    home.mkdir(mode=0o700, exist_ok=True)
    shutil.chown(home, "postgres", "postgres")
    template = make_template(bench, home)
    head("Volume", "Transactions/s", "Mean ms", "p99 ms", "Hits in %")
    for name in (NO_CACHE, *bench.frontends, ALL_SSD):
        run_setup(bench, name, template, home)
    template.unlink()
