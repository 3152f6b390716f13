"""What status, health, explain and the report tell an administrator."""
import json
import os
import random
import re
import shutil
import socket
import subprocess
import threading

import pytest

from harness import CTL, KIB, MIB, ctl_json, run, wait_for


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


def test_explain_counts_requests_that_came_after_the_last_plan(host):
    host.device["size"] = "64M"
    host.add("a"), host.add("off", write_policy="off")
    host.start()
    assert "no requests yet" in words(host, "explain", "a")
    host.write("a", bytes(16 * MIB)), host.write("off", bytes(MIB))
    text = words(host, "explain", "a")
    assert "no requests" not in text and "has sent 0 reads and " in text and "too early" in text
    assert "By an estimate, its disk has" in text
    assert "are cached" not in words(host, "explain", "off")


@pytest.mark.parametrize("partitioner, write_policy, helps", [
    ("auto", "wb", True), ("shared", "wb", True), ("shared", "ro", False)])
def test_the_advice_on_size_counts_writes(tmp_path, partitioner, write_policy, helps):
    chance, trace = random.Random(1), tmp_path / "writer.csv"
    trace.write_text("".join(f"{index * 10**5},Write,{chance.randrange(1000) * 16384},16384\n"
                             for index in range(20000)))
    small, large = (ctl_json("simulate", "--cache-size", size, "--partitioner", partitioner,
                             "--write-policy", write_policy, trace) for size in ("16M", "32M"))
    before, after = (one["total"]["hdd_busy_seconds"] for one in (small, large))
    assert (after < 0.8 * before) == helps
    sizing = ctl_json("report", "-", input=json.dumps(small))["sizing"]
    assert sizing["verdict"] == ("larger" if helps else "ample")


def test_a_client_that_its_max_holds_back_needs_no_larger_cache(host):
    host.policy["partitioner"] = "shared"
    host.add("a", max="4M")
    host.start()
    read_over(host.connect("a"), 6 * MIB, 6)
    text = words(host, "explain")
    assert "With a max of 8.0M" in text and "larger cache" not in text


def test_a_choice_that_costs_time_says_so(tmp_path):
    chance, trace = random.Random(1), tmp_path / "reader.csv"
    starts = (chance.randrange(4000) * 256 * KIB for _ in range(1500))
    offsets = [start + block * 4096 for start in starts for block in chance.sample(range(64), 2)]
    trace.write_text("".join(f"{index * 10**6},Read,{offset},4096\n"
                             for index, offset in enumerate(offsets)))
    decisions = ctl_json("simulate", "--cache-size", "16M", trace)["clients"][0]["decisions"]
    assert any(decision["wait_gain"] > 0.01 for decision in decisions)
    for decision in decisions:
        assert ("waits less" in decision["reason"]) == (decision["wait_gain"] >= 0.01)
        if decision["disk_time_gain"] <= -0.01:
            assert re.search("worth|no other way", decision["reason"])


def test_the_report_says_when_where_and_how_the_cache_is(host):
    host.add("a", write_policy="wb", release_after="never")
    host.clients["gone"] = {"backing": "<absent>.raw"}
    host.start()
    handle = host.connect("a")
    read_over(handle, MIB, 20)
    handle.pwrite(bytes(MIB), 0)
    page = host.ctl("report").stdout
    assert re.search(rf"made on {re.escape(socket.gethostname())} at \d{{4}}-\d\d-\d\d", page)
    assert "1 problem needs attention" in page and "<absent>" not in page
    assert "1.0M is dirty" in page and "spared the disks" in page and "cache.img" in page


def test_a_server_that_is_away_and_a_stop_that_waits_for_it_are_problems(host):
    disk = host.disk("a")
    server, uri = host.server("far", "file", disk)
    host.clients["a"] = {"backing": uri, "write_policy": "wb", "release_after": "never"}
    host.start()
    host.write("a", b"x" * 4 * KIB)
    host.ctl("health")
    server.kill()
    server.wait()
    wait_for(lambda: host.status("a")["server_is_away"])
    assert "the server of a cannot be reached" in host.ctl("health", status=1).stdout
    host.daemon.terminate()
    wait_for(lambda: host.status()["stopping"] and host.status("a")["draining"])
    assert "the daemon is stopping" in host.ctl("health", status=1).stdout
    assert "a is being drained" in host.ctl("status").stdout
    host.server("far", "file", disk)
    assert host.daemon.wait() == 0 and disk.read_bytes()[:1] == b"x"
