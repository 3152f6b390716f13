"""Reloads, the config file, and the command lines."""
import re
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import CTL, DAEMON, MIB, ROOT, noise, run, wait_for

GOOD = 'cache = { devices = ( { path = "c.img"; size = "16M"; } ); };\n'


@pytest.mark.threads
def test_clients_come_and_go_while_another_stays_connected(host):
    host.add("stays", max="2M")
    gone = host.add("goes", release_after="never")
    host.start()
    stays = host.connect("stays")
    stays.pwrite(b"kept", 0)
    host.connect("goes").pwrite(noise(MIB), 0)
    del host.clients["goes"], host.clients["stays"]["max"]
    host.add("new", write_policy="wt", min="4M")
    host.policy = {"epoch": "50ms", "partitioner": "static"}
    host.write_config()
    host.daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: [(c["name"], c["state"]) for c in host.status()["clients"]]
             == [("stays", "online"), ("new", "online")] and host.status()["epoch"] > 2)
    assert gone.read_bytes()[:MIB] == noise(MIB) and not host.socket("goes").exists()
    assert host.status("new")["write_policy"] == "wt"
    assert host.status("stays")["limit_bytes"] > 7 * MIB and stays.pread(4, 0) == b"kept"


def test_a_bad_file_changes_nothing_and_a_restart_is_named(host):
    host.add("a", write_policy="wt")
    host.start()
    handle = host.connect("a")
    host.clients["a"].update(write_policy="ro", wieght=2)
    assert re.search(r'test.conf:5: wieght.*did you mean "weight"', host.reload(status=1).stderr)
    assert host.status("a")["write_policy"] == "wt"
    del host.clients["a"]["wieght"]
    host.cache["block_size"], host.clients["a"]["backing"] = "8K", host.disk("other", data=b"no")
    complaint = host.reload(status=1).stderr
    assert "restart" in complaint and "cache.block_size" in complaint and "backing" in complaint
    assert host.status("a")["write_policy"] == "ro" and handle.pread(2, 0) == bytes(2)
    host.stop()
    host.start()
    assert host.status()["cache"]["block_bytes"] == 8192


@pytest.mark.parametrize("line, message", [
    ("policy = { epoch = 10s; };", "epoch: put the value in quotes"),
    ('clients = ( { name = "a"; min = 10737418240; } );', "min: the integer"),
    ("run_dir = \u201crun\u201d;", "curly"),
    ("/* never closed", "never closed"),
    ('run_dir = "run;', "not closed"),
    ('@include "."', "directory"),
    ('@include "test.conf"', "include itself"),
    ('policy = { partitioner = "ecj"; };', 'did you mean "eci"'),
    ('clients = ( { name = "../a"; } );', "a name has"),
    ('clients = ( { name = "a"; }, { name = "a"; } );', "duplicate client"),
    ('clients = ( { name = "a"; backing = "a"; min = "1G"; } );', "add up to"),
    ('clients = ( { name = "a"; backing = "a"; weight = 0; } );', "weight: it needs a number"),
])
def test_a_mistake_is_named_with_its_line(host, line, message):
    host.config.write_text(GOOD + line)
    complaint = run(DAEMON, "-c", host.config, "--check", status=1).stderr
    assert "test.conf:2: " in complaint and message in complaint


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_as_people_save_it(host, encoding):
    host.disk("d\u00e9 j\u00e0")
    host.clients["a"] = {}
    (host.folder / "more.conf").write_text(GOOD.replace("16M", "0.015625 GiB"))
    host.config.write_bytes(
        'run_dir = "run";\r\n@include "more.conf"\r\nclients = ( { name = "a"; max = "1.5m";\r\n'
        'backing = "d\u00e9 j\u00e0.raw"; write_policy = "Write-Through"; }, ); # end'
        .encode(encoding))
    host.launch(DAEMON, "-c", host.config)
    host.await_start()
    status = host.status("a")
    assert (status["write_policy"], status["limit_bytes"]) == ("wt", 1.5 * MIB)


@pytest.mark.parametrize("path, message", [("huge.conf", "too large"), ("/dev/zero", "/dev/zero")])
def test_a_huge_config_is_refused(host, path, message):
    host.disk("huge", 1 << 40).rename(host.folder / "huge.conf")
    host.config.write_text(f'{GOOD}@include "{path}"\n')
    for config in (path, host.config):
        assert message in run(DAEMON, "-c", config, "--check", status=1, cwd=host.folder).stderr


def test_status_for_people_and_for_prometheus(host):
    host.add("a", release_after="never")
    host.start()
    host.connect("a").pwrite(bytes(8192), 0)
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(host.folder / "run/control.sock"))
        control.sendall(b"garbage\n")
        assert b"error" in control.recv(999)
    table = host.ctl("status").stdout
    assert re.search(r"^a +online +write-back", table, re.M)
    assert max(map(len, table.split("client: ")[0].splitlines())) <= 80
    assert 'nbdcache_dirty_bytes{client="a"} 8192\n' in host.ctl("metrics").stdout
    assert "nobody" in host.ctl("drain", "nobody", status=1).stderr


def test_wrong_usage_and_an_absent_daemon(host):
    assert 'did you mean "status"' in run(CTL, "stauts", status=2).stderr
    assert "--keep-dirty" in run(CTL, "status", "--keep-dirty", status=2).stderr
    assert 'did you mean "top"' in run(CTL, "tpo", status=2).stderr
    assert "usage" in run(DAEMON, status=2).stderr
    assert "not running" in run(CTL, "--run-dir", host.folder, "status", status=1).stderr
    assert "valid" in run(DAEMON, "-c", ROOT / "conf/nbdcache.conf", "--check").stdout


def test_the_man_pages_have_every_key_verb_and_option():
    def missing(words, page):
        text = (ROOT / "man" / page).read_text().replace("\\_", "_")
        assert words
        return {word for word in words if f"*{word}*" not in text}
    keys = re.findall(r'\{"(\w+)", read_', (ROOT / "daemon/config/keys.c").read_text())
    keys += re.findall(r" X\((\w+),", (ROOT / "daemon/policy/settings.h").read_text())
    assert not missing(keys, "nbdcache.conf.5.scd")
    verbs = re.findall(r"^  ([a-z]+) ", run(CTL, "--help").stdout, re.M)
    helps = "".join(run(CTL, verb, "--help").stdout for verb in verbs)
    assert not missing(verbs + re.findall(r"--[a-z-]+", helps), "nbdcachectl.1.scd")
    assert not missing(re.findall(r"--[a-z-]+", run(DAEMON, "--help").stdout), "nbdcached.8.scd")


def test_a_dirty_client_can_be_renamed_by_a_reload(host):
    host.add("old", release_after="never")
    host.start()
    host.connect("old").pwrite(noise(MIB), 0)
    host.clients = {"new": host.clients["old"]}
    host.reload()
    assert host.connect("new").pread(MIB, 0) == noise(MIB)


def test_the_ram_level_follows_the_rereader_and_is_resized(host):
    host.add("a"), host.add("idle")
    host.cache["ram"], host.policy["epoch"] = "8M", "200ms"
    host.start()
    handle = host.connect("a")
    wait_for(lambda: handle.pread(6 * MIB, 0) and host.status("a")["ram_used_bytes"] == 6 * MIB)
    before = host.status("a")["ram_hit_blocks"]
    handle.pread(6 * MIB, 0)
    assert host.status("a")["ram_hit_blocks"] == before + 1536
    host.cache["ram"] = "1M"
    host.reload()
    wait_for(lambda: 0 < host.status()["cache"]["ram_used_bytes"] <= MIB)


@pytest.mark.threads
def test_cache_devices_come_go_and_change_size_under_load(host):
    disk = host.add("a", write_policy="wb")
    host.start()
    handle, stop, rounds = host.connect("a"), threading.Event(), []

    def work():
        while not stop.is_set():
            data = noise(3 * MIB, len(rounds))
            handle.pwrite(data, 0)
            rounds.append(handle.pread(3 * MIB, 0) == data)
    with ThreadPoolExecutor() as pool:
        job = pool.submit(work)
        try:
            for sizes in ({"cache": 128}, {"cache": 128, "more": 8}, {"more": 8}, {"more": 5},
                          {"cache": 16, "more": 5}):
                host.device, *host.more_devices = (
                    {"path": f"{name}.img", "size": f"{size}M"} for name, size in sizes.items())
                host.reload()
                assert sorted((one["size_bytes"], one["state"])
                              for one in host.status()["cache"]["devices"]) == sorted(
                    (size * MIB, "online") for size in sizes.values())
        finally:
            stop.set()
        job.result()
    host.kill()
    host.start()
    host.more_devices.append({"path": host.disk("precious", data=b"data")})
    assert "other data" in host.reload(status=1).stderr
    host.stop()
    assert all(rounds) and disk.read_bytes()[:3 * MIB] == noise(3 * MIB, len(rounds) - 1)


def test_misses_of_a_latency_target_are_counted(host):
    _, slow = host.server("slow", "--filter=delay", "memory", "1M", "delay-read=5ms")
    host.clients["a"] = {"backing": slow, "latency_target": "1ms", "write_policy": "off"}
    host.start()
    handle = host.connect("a")
    handle.pread(512, 0)
    assert "missed its latency target of 1.0ms in 1 of 1" in host.ctl("status").stdout
    host.clients["a"]["latency_target"] = "1h"
    host.reload()
    handle.pread(512, 0)
    assert host.status("a")["target_misses"] == 1


def test_a_change_that_fails_is_not_reported_as_made(host):
    host.start()
    host.more_devices.append({"path": host.disk("used", 8 * MIB, b"somebody's data")})
    done = host.reload(status=1)
    assert "did not take effect" in done.stdout.splitlines()[0] and "other data" in done.stderr


def test_a_block_size_that_never_took_effect_can_be_put_back(host):
    host.add("a", write_policy="wb")
    host.leave_dirty("a", noise(4096))
    host.cache["block_size"] = "8K"
    host.start()
    assert host.status()["cache"]["block_bytes"] == 4096
    del host.cache["block_size"]
    host.reload()
