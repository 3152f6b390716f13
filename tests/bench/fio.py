"""Runs fio against a server."""
import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from servers import Server, cpu_seconds


@dataclass
class Result:
    rate: float  # requests a second
    p50_us: float
    p99_us: float
    cpu_us: float  # of the server's processes, for each request


def command(targets: Sequence[str], options: str) -> list[str]:
    words = ["fio", "--output-format=json", "--group_reporting", "--randrepeat=0", "--thread",
             *(f"--{option}" for option in options.split())]
    for index, target in enumerate(targets):
        words += [f"--name=job{index}", *(
            ["--ioengine=nbd", f"--uri={target}"] if "://" in target
            else ["--ioengine=io_uring", "--direct=1", f"--filename={target}"])]
    return words


def percentile(job: Any, share: str) -> float:
    """Of the busier direction, and of the flush that follows it."""
    busier = max(job["read"], job["write"], key=lambda side: int(side["total_ios"]))
    parts = busier["clat_ns"], job["sync"]["lat_ns"]
    return sum(float(part.get("percentile", {}).get(share, 0)) for part in parts) / 1000


def measure(server: Server, options: str) -> Result:
    before = cpu_seconds(server.pid) if server.pid else 0
    output = subprocess.check_output(command(server.targets, options), text=True)
    spent = cpu_seconds(server.pid) - before if server.pid else 0
    job = json.loads(output[output.index("{"):])["jobs"][0]
    requests = job["read"]["total_ios"] + job["write"]["total_ios"]
    return Result(job["read"]["iops"] + job["write"]["iops"], percentile(job, "50.000000"),
                  percentile(job, "99.000000"), spent / requests * 1e6)
