"""Measures two guests on slow disks without and with the cache, and then kills the daemon.

usage: demo.py BUILD_DIRECTORY [SECONDS_OF_A_ROUND]
"""
import contextlib
import json
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nbd

MIB = 1 << 20
REQUEST_BYTES = 64 * 1024
CACHE_MIB = 32
DELAY_MS = 8
WRITE_SHARES = {"web": 0.0, "db": 0.5}
# The MiB that each guest uses in each round.
ROUNDS = ({"web": 20, "db": 4}, {"web": 4, "db": 20})
BARE_SECONDS = 2
ROUND_SECONDS = 14
LOOK_SECONDS = 2


@dataclass
class Guest:
    """Sends one random request at a time, and remembers what its disk must hold."""
    name: str
    contents: dict[int, bytes] = field(default_factory=dict)  # by offset
    answered_writes: int = 0
    must_stop: bool = False

    def request(self, disk: nbd.NBD, mib: int) -> None:
        offset = random.randrange(0, mib * MIB, REQUEST_BYTES)
        if random.random() < WRITE_SHARES[self.name]:
            data = random.randbytes(512) * (REQUEST_BYTES // 512)
            disk.pwrite(data, offset)
            self.contents[offset] = data
            self.answered_writes += 1
        elif disk.pread(REQUEST_BYTES, offset) != self.contents.get(offset, bytes(REQUEST_BYTES)):
            sys.exit(f"The guest {self.name} read wrong data at byte {offset}.")

    def work(self, sockets: Path, mib: int, seconds: float) -> float:
        """Returns the requests a second."""
        with connected(sockets / f"{self.name}.sock") as disk:
            start, requests = time.monotonic(), 0
            while (elapsed := time.monotonic() - start) < seconds and not self.must_stop:
                self.request(disk, mib)
                requests += 1
        return requests / elapsed

    def count_missing(self, sockets: Path) -> int:
        with connected(sockets / f"{self.name}.sock") as disk:
            return sum(disk.pread(REQUEST_BYTES, offset) != data
                       for offset, data in self.contents.copy().items())


def say(text: str) -> None:
    print(text, flush=True)


@contextlib.contextmanager
def running(log: Path, *command: str | Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def connected(socket: Path) -> Iterator[nbd.NBD]:
    deadline = time.monotonic() + 20
    while True:
        disk = nbd.NBD()
        try:
            disk.connect_unix(str(socket))
            break
        except nbd.Error:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    try:
        yield disk
    finally:
        with contextlib.suppress(nbd.Error):
            disk.shutdown()


class Demo:
    def __init__(self, build: Path, folder: Path, stack: contextlib.ExitStack,
                 round_seconds: int) -> None:
        self.round_seconds = round_seconds
        self.build, self.folder, self.stack = build, folder, stack
        self.config, self.log = folder / "demo.conf", folder / "log"
        self.cached_sockets = folder / "run/clients"
        self.guests = {name: Guest(name) for name in WRITE_SHARES}

    def start_disks(self) -> None:
        for name in self.guests:
            self.stack.enter_context(running(
                self.log, "nbdkit", "--exit-with-parent", "-U", self.folder / f"{name}.sock",
                "--filter=delay", "memory", "256M", f"rdelay={DELAY_MS}ms", f"wdelay={DELAY_MS}ms"))

    def start_daemon(self) -> subprocess.Popen[bytes]:
        clients = ", ".join(
            f'{{ name = "{name}"; backing = "nbd+unix:///?socket={self.folder}/{name}.sock"; }}'
            for name in self.guests)
        self.config.write_text(
            'run_dir = "run"; policy = { epoch = "1s"; };\n'
            f'cache = {{ devices = ( {{ path = "cache.img"; size = "{CACHE_MIB}M"; }} ); }};\n'
            f"clients = ( {clients} );\n")
        daemon = self.stack.enter_context(
            running(self.log, self.build / "daemon/nbdcached", "-c", self.config))
        with connected(self.cached_sockets / "db.sock"):
            return daemon

    def status(self) -> Any:
        return json.loads(subprocess.check_output(
            [self.build / "ctl/nbdcachectl", "-c", self.config, "status", "--json"]))

    def show_quotas(self, seconds: int) -> None:
        quotas = " and ".join(f"{client['name']} has {client['quota_bytes'] / MIB:4.1f} MiB"
                              for client in self.status()["clients"])
        say(f"  After {seconds:2} seconds, {quotas}.")

    def measure(self, needs: dict[str, int], is_cached: bool) -> dict[str, float]:
        sockets, seconds = ((self.cached_sockets, self.round_seconds) if is_cached
                            else (self.folder, BARE_SECONDS))
        with ThreadPoolExecutor() as pool:
            rates = {name: pool.submit(guest.work, sockets, needs[name], seconds)
                     for name, guest in self.guests.items()}
            for passed in range(LOOK_SECONDS, seconds + 1, LOOK_SECONDS) if is_cached else ():
                time.sleep(LOOK_SECONDS)
                self.show_quotas(passed)
            return {name: rate.result() for name, rate in rates.items()}

    def compare(self, needs: dict[str, int], bare: dict[str, float]) -> None:
        say(f"\nNow web uses {needs['web']} MiB of its disk and db uses {needs['db']} MiB."
            " These are their quotas.")
        cached = self.measure(needs, is_cached=True)
        say("Over this whole round, including the time that the cache took to fill:")
        for name in self.guests:
            say(f"  {name} made {cached[name]:.0f} requests a second, against {bare[name]:.0f} with"
                f" no cache. That is {cached[name] / bare[name]:.1f} times as many.")

    def crash(self, daemon: subprocess.Popen[bytes]) -> None:
        guest = self.guests["db"]
        say(f"\nLast, the demo ends its daemon with kill -9 {daemon.pid} while db is writing.")
        with ThreadPoolExecutor() as pool:
            enough = guest.answered_writes + 100
            work = pool.submit(guest.work, self.cached_sockets, ROUNDS[-1]["db"], 60)
            while guest.answered_writes < enough and not work.done():
                time.sleep(0.001)
            if work.done():
                work.result()
            daemon.kill()
            daemon.wait()
            # More writes would cover up those that are to be checked.
            guest.must_stop = True
            say(f"  So far, db has had answers to {guest.answered_writes} writes.")
            say(f"  At {guest.count_missing(self.folder)} places, its slow disk does not have the"
                " newest data yet.")
            self.start_daemon()
            work.result()
        say("  The demo started the daemon again. The guest stayed connected and saw no error.")
        lost = guest.count_missing(self.cached_sockets)
        if lost:
            sys.exit(f"After a new start, {lost} places do not hold the last answered write.")
        say(f"  The demo read back all {len(guest.contents)} places that db has ever written.")
        say("  Each holds the last write that was answered, so nothing was lost.")

    def run(self) -> None:
        say(f"Two guests each have a simulated disk that takes {DELAY_MS} ms for a request.\n"
            "The guest web only reads, and the guest db reads and writes in equal parts.\n"
            "First, the demo measures both with no cache.")
        self.start_disks()
        bare = [self.measure(needs, is_cached=False) for needs in ROUNDS]
        daemon = self.start_daemon()
        say(f"\nFrom here on they share a cache of {CACHE_MIB} MiB under the default policy,"
            f" {self.status()['partitioner']}.\n"
            "It gives each guest a quota, which is the space that the other cannot take.\n"
            "A guest may also borrow space beyond its quota while that space is free.\n"
            "To keep the demo short, it plans the quotas every second instead of every minute.")
        for needs, rates in zip(ROUNDS, bare):
            self.compare(needs, rates)
        self.crash(daemon)


def main(build: Path, round_seconds: int) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nbdcache-")))
        demo = Demo(build, folder, stack, round_seconds)
        try:
            demo.run()
        except (nbd.Error, OSError, subprocess.CalledProcessError) as error:
            sys.exit(f"The demo failed: {error}\nIts servers wrote this:\n{demo.log.read_text()}")
        except KeyboardInterrupt:
            sys.exit("The demo was interrupted.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else ROUND_SECONDS)
