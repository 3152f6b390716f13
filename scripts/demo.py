"""Two guests on slow disks: one rereads and one only overwrites. Shows what the cache does."""
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbd

MIB = 1 << 20
REQUEST_BYTES = 64 * 1024
WORKING_SETS = {"reader": 16 * MIB, "writer": 4 * MIB}
SECONDS = 10


@contextlib.contextmanager
def running(*command: str | Path) -> Iterator[None]:
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def connect(socket: Path) -> nbd.NBD:
    deadline = time.monotonic() + 20
    while True:
        handle = nbd.NBD()
        try:
            handle.connect_unix(str(socket))
            return handle
        except nbd.Error:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def work(name: str, socket: Path, seconds: float, rates: dict[str, float]) -> None:
    """Notes the requests a second in the last quarter of the time."""
    handle = connect(socket)
    start, counted = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < seconds:
        offset = random.randrange(0, WORKING_SETS[name], REQUEST_BYTES)
        if name == "reader":
            handle.pread(REQUEST_BYTES, offset)
        else:
            handle.pwrite(bytes(REQUEST_BYTES), offset)
        counted += elapsed > seconds * 0.75
    rates[name] = counted / (seconds / 4)
    handle.shutdown()


@contextlib.contextmanager
def workloads(sockets: Path, seconds: float) -> Iterator[dict[str, float]]:
    rates: dict[str, float] = {}
    threads = [threading.Thread(target=work, args=(name, sockets / f"{name}.sock", seconds, rates))
               for name in WORKING_SETS]
    for thread in threads:
        thread.start()
    yield rates
    for thread in threads:
        thread.join()


def show(status: dict[str, Any]) -> None:
    cells = [f"{client['name']}: quota {client['quota_bytes'] / MIB:4.1f}M"
             f" {client['write_policy']}, SSD writes {client['ssd_write_bytes'] / MIB:5.1f}M"
             for client in status["clients"]]
    print(f"epoch {status['epoch']:2}  " + "  ".join(cells), flush=True)


def write_config(folder: Path) -> Path:
    clients = ", ".join(
        f'{{ name = "{name}"; backing = "nbd+unix:///?socket={folder}/{name}.sock"; }}'
        for name in WORKING_SETS)
    config = folder / "demo.conf"
    config.write_text('run_dir = "run"; policy = { partitioner = "eci"; epoch = "1s"; };\n'
                      'cache = { devices = ( { path = "cache.img"; size = "32M"; } ); };\n'
                      f"clients = ( {clients} );\n")
    return config


def main(build: Path) -> None:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nbdcache-")))
        for name in WORKING_SETS:
            stack.enter_context(running("nbdkit", "--exit-with-parent", "-U",
                                        folder / f"{name}.sock", "--filter=delay", "memory", "256M",
                                        "rdelay=8ms", "wdelay=8ms"))
        print("Two disks that take 8 ms a request. First without the cache...", flush=True)
        with workloads(folder, 2) as bare:
            pass

        print("...and now through a cache of 32M, planned every second by eci.", flush=True)
        config = write_config(folder)
        stack.enter_context(running(build / "daemon/nbdcached", "-c", config))
        connect(folder / "run/clients/reader.sock").shutdown()
        with workloads(folder / "run/clients", SECONDS) as cached:
            for _ in range(SECONDS):
                show(json.loads(subprocess.check_output(
                    [build / "ctl/nbdcachectl", "-c", config, "status", "--json"])))
                time.sleep(1)
        for name in WORKING_SETS:
            print(f"{name}: {bare[name]:.0f} requests/s without the cache, {cached[name]:.0f} with"
                  f" it: a gain of {cached[name] / bare[name]:.1f}x")
        print("The reader got the space. The writer never reads, so it spares the SSD.", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
