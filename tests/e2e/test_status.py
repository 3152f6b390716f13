"""What status, health, explain and the report tell an administrator."""
import json
import os
import re
import shutil
import socket
import subprocess
import threading

import pytest

from harness import CTL, KIB, MIB, ctl_json, run


def words(host, *arguments):
    return " ".join(host.ctl(*arguments).stdout.split())


def read_over(handle, size, passes):
    for offset in list(range(0, size, 64 * KIB)) * passes:
        handle.pread(64 * KIB, offset)


def test_status_names_the_ssd_and_each_clients_disk_uri_and_connections(host):
    disk = host.add("db", write_policy="ro")
    host.add("web", write_policy="wt")
    host.start()
    handle = host.connect("db")
    text = host.ctl("status").stdout
    assert text.startswith("health: The cache and its clients are healthy.\n")
    assert re.search(r"^\S*cache.img +online +\S+M +\S+ +\S+ +0$", text, re.M)
    assert re.search("^db +online +write-around", text, re.M) and "write-through" in text
    assert f"db has 1 connection.\n  disk: {disk} (raw, 32.0M)\n   URI: {host.uri('db')}\n" in text
    assert "web has no connections" in text and "gain: It is too early" in text
    assert host.status("db")["write_policy"] == "ro"
    read_over(handle, MIB, 20)
    db = host.status("db")
    spared = int(100 * (1 - db["backing_reads"] / db["read_requests"]))
    assert f"spared the disks {spared}% of all requests" in words(host, "status") and spared > 90


def test_a_rate_per_day_needs_a_day(host):
    host.add("a")
    host.start()
    host.write("a", bytes(MIB))
    assert "a day" not in words(host, "status")
    status = host.status()
    status["uptime_seconds"], status["cache"]["ssd_write_bytes"] = 2 * 86400.0, 40 * MIB
    with socket.socket(socket.AF_UNIX) as older:
        older.bind(str(host.folder / "control.sock"))
        older.listen()

        def answer():
            with older.accept()[0] as call:
                call.recv(999)
                call.sendall(json.dumps({"result": status}).encode() + b"\n")
        threading.Thread(target=answer, daemon=True).start()
        assert "20.0M a day" in run(CTL, "--run-dir", host.folder, "status").stdout


@pytest.mark.parametrize("names", [["x" * 40, "a"], ["x" * 15 + c + "x" * 15 for c in "ab"]])
def test_long_names_keep_their_rows_aligned_and_distinct(host, names):
    for name in names:
        host.add(name)
    host.start()
    text = host.ctl("status").stdout
    rows = text[text.index("CLIENT"):].split("\n\n")[0].splitlines()
    assert len(rows) == len({row.split()[0] for row in rows}) == 3
    assert len(set(map(len, rows))) == 1 and all(f"client: {name} " in text for name in names)


def test_health_is_one_line_and_an_exit_status(host):
    host.add("a")
    host.write_config()
    assert re.fullmatch("PROBLEM: .*not running.*\n", host.ctl("health", status=1).stdout)
    assert ctl_json("-c", host.config, "health", status=1)["healthy"] is False
    host.start()
    assert re.fullmatch("OK: .*\n", host.ctl("health").stdout)
    assert ctl_json("-c", host.config, "health")["problems"] == []
    host.stop()
    host.clients.update(gone={"backing": "absent.raw"}, lost={"backing": "nowhere.raw"})
    host.start()
    assert re.fullmatch("PROBLEM: gone .* all 2 problems.\n", host.ctl("health", status=1).stdout)
    assert len(ctl_json("-c", host.config, "health", status=1)["problems"]) == 2


@pytest.mark.parametrize("options", ["", "--run-dir /run/nbdcache"])
def test_a_user_without_permission_is_told_so(options):
    if os.geteuid() or not shutil.which("setpriv") or subprocess.run(
            ["unshare", "-m", "true"], check=False).returncode:
        pytest.skip("it needs root and a mount namespace, for a /run of its own")
    said = run("unshare", "-m", "sh", "-ec", f"""mount -t tmpfs none /run; cp {CTL} /run/ctl
        mkdir -m 700 /run/nbdcache
        setpriv --reuid 65534 --regid 65534 --clear-groups /run/ctl {options} status""",
               status=1).stderr
    assert "do not have permission" in said and "not running" not in said
