"""status, top, explain, metrics, report and the log."""
import html
import http.client
import json
import os
import pty
import re
import socket
import subprocess

import pytest

from harness import CTL, DAEMON, KIB, MIB, ROOT, ctl_json, free_port, noise, run, unpacked, wait_for
from howto import blocks, environment, shell

LONG_NAME = "n" * 40


def widest(text):
    return max(map(len, text.splitlines()))


def on_terminal(*command, **variables):
    outer, inner = pty.openpty()
    subprocess.run(command, stdout=inner, env={"TERM": "xterm", **variables}, check=True)
    os.close(inner)
    with open(outer, "rb", buffering=0) as screen:
        return screen.read(99999).decode()


def loop_over(host, name, size, passes=6):
    handle = host.connect(name)
    for offset in list(range(0, size, 64 * KIB)) * passes:
        handle.pread(64 * KIB, offset)


def looping_trace(path, size):
    path.write_text("".join(f"{index * 10**6},Read,{index * 65536 % size},65536\n"
                            for index in range(8 * size // 65536)))
    return path


def test_what_is_wrong_comes_first_and_all_fits_80_columns(host):
    host.add("a", write_policy="wb", release_after="never"), host.add(LONG_NAME)
    host.clients["gone"] = {"backing": "\u00e9" * 100 + "/absent.raw"}
    host.write_config()
    host.config.write_text(host.config.read_text().replace("\\u00e9", "\u00e9"))
    host.launch(DAEMON, "-c", host.config)
    host.await_start()
    host.connect("a").pwrite(noise(MIB), 0)
    for verb in ("status", "top"):
        text = host.ctl(verb).stdout
        assert text.startswith("PROBLEM: gone") and "\033" not in text and "\ufffd" not in text
        assert widest(re.sub(r"(?m)^ +(disk|URI): .*", "", text)) <= 80
        assert re.search(r"^n+\.\.\.n+ +\w+ +write-back", text, re.M)
        assert re.search(r"^a +online +write-back +- +\S+ +1.0M +1.0M +\S+s +\S+s$", text, re.M)
    assert widest(host.ctl("explain").stdout) <= 80
    assert "\033[31mPROBLEM" in on_terminal(CTL, "-c", host.config, "status")
    assert "\033" not in on_terminal(CTL, "-c", host.config, "status", NO_COLOR="1")
    looks = host.ctl("top", "a", "--json", "--count", 2, "--interval", "100ms").stdout.splitlines()
    assert [json.loads(look)["clients"][0]["dirty_bytes"] for look in looks] == [MIB, MIB]


@pytest.mark.parametrize("no_color", ["", "1"])
def test_top_on_a_terminal_follows_the_load_and_a_restart(host, no_color):
    for index in range(12):
        host.add(f"c{index}")
    host.start()

    def tmux(*words):
        return run("tmux", "-u", "-f", "/dev/null", "-S", host.folder / "tmux", *words).stdout
    tmux("new-session", "-d", "-x", 80, "-y", 24, f"LC_ALL=C.UTF-8 NO_COLOR={no_color} {CTL} "
         f"-c {host.config} top --interval 200ms; echo ended $?; cat")
    host.cleanup.callback(tmux, "kill-server")

    def shows(pattern):
        return wait_for(lambda: re.search(pattern, tmux("capture-pane", "-p")))
    shows("c0 +online")
    loop_over(host, "c0", MIB)
    shows("c0 .*\n.* IO/s .*\u2588.* hits .*[\u2582-\u2588]")
    tmux("send-keys", "NPage")
    shows("c11 +online")
    host.kill()
    shows("PROBLEM: cannot reach")
    assert ("[31m" in tmux("capture-pane", "-p", "-e")) == (not no_color)
    host.start()
    shows("c0 +online")
    tmux("send-keys", "q")
    shows("ended 0")


@pytest.mark.threads
@pytest.mark.parametrize("partitioner", ["auto", "static"])
def test_explain_says_what_another_size_would_change(host, partitioner):
    host.policy["partitioner"] = partitioner
    host.add("loop"), host.add("small"), host.add("idle")
    host.start()
    assert "too early" in host.ctl("explain").stdout
    loop_over(host, "small", MIB, passes=20)
    assert "would not help" in host.ctl("explain").stdout
    loop_over(host, "loop", 20 * MIB)
    outlook = ctl_json("-c", host.config, "explain")
    assert outlook["sizing"]["enough_bytes"] == 2 * outlook["cache"]["capacity_bytes"]
    words = " ".join(host.ctl("explain", "loop").stdout.split())
    assert "A larger cache would help" in words and "small" not in words
    assert outlook["clients"][0]["hit_ratios"] == pytest.approx(
        {"half": 0, "now": 0, "twice": 0.83}, abs=0.01)
    # A static third of twice the cache is still too small for the loop.
    assert ("twice the size is not enough" in words) == (partitioner == "static")


def test_the_advice_on_size_agrees_with_a_simulation_of_it(host):
    traces = [looping_trace(host.folder / f"{size}.csv", size * MIB) for size in (3, 24, 90)]
    lru = ["--partitioner", "shared", "--json", *traces]
    simulated = run(CTL, "simulate", "--cache-size", "16M", *lru).stdout
    sizing = ctl_json("report", "-", input=simulated)["sizing"]
    assert sizing["enough_bytes"] == 128 * MIB
    total = json.loads(run(CTL, "simulate", "--cache-size", "128M", *lru).stdout)["total"]
    assert sizing["sizes"][-1]["hit_ratio"] == pytest.approx(
        total["read_hit_blocks"] / total["read_blocks"], abs=0.03)


def test_a_long_history_keeps_its_start_in_bounded_memory(host):
    host.policy["epoch"] = "10ms"
    host.add("a", write_policy="ro")
    host.start()
    wait_for(lambda: host.status()["epoch"] > 50)
    host.clients["a"]["write_policy"] = "wt"
    host.reload()
    wait_for(lambda: host.status()["epoch"] > 300)
    history = ctl_json("-c", host.config, "report")["clients"][0]["history"]
    assert 128 < len(history) <= 257 and history == sorted(history, key=lambda p: p["seconds"])
    assert (history[0]["write_policy"], history[-2]["write_policy"]) == ("ro", "wt")


def test_the_manuals_commands_and_names_stay_text_in_a_report(host):
    host.add("a")
    host.start()
    loop_over(host, "a", MIB)
    shell(host, blocks("docs/monitoring.md", "At a glance")[0])
    name = "<b onload='x'>&\""
    looping_trace(host.folder / f"{name}.csv", MIB)
    shell(host, blocks("docs/monitoring.md", "Before you have a cache")[0], {"trace.csv": "*.csv"})
    for page, client, charts in [("cache.html", "a", 3), ("plan.html", name, 4)]:
        text = (host.folder / page).read_text()
        assert html.unescape(re.search("<h3>([^<>'\"]*)</h3>", text)[1]) == client
        assert text.count("<svg") == charts and not re.search("<b on|src=|href=|nan|inf", text)
    assert "simulate --json" in run(CTL, "report", "-", input="[]", status=1).stderr
    assert "cannot write" in host.ctl("report", "-o", "/dev/full", status=1).stderr


def get(port, path="/metrics", method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request(method, path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_metrics_and_alert_rules_pass_promtool(host):
    promtool, rules = unpacked("prometheus") / "usr/bin/promtool", ROOT / "conf/alerts.yml"
    if not promtool.exists():  # Debian 13 has it in a package of its own.
        promtool = unpacked("promtool") / "usr/bin/promtool"
    host.device["path"] = 'a "b" \\c.img'
    host.add("a")
    host.start()
    text = host.ctl("metrics").stdout
    run(promtool, "check", "metrics", input=text)
    run(promtool, "check", "rules", rules)
    run(promtool, "test", "rules", ROOT / "tests/e2e/alerts_test.yml")
    assert set(re.findall(r"nbdcache_\w+", rules.read_text())) < set(re.findall(r"\w+", text))


def test_http_is_off_by_default_and_then_on_loopback(host):
    def listening():
        own = {os.path.basename(os.path.realpath(entry))
               for entry in os.scandir(f"/proc/{host.daemon.pid}/fd")}
        rows = [line.split() for name in ("tcp", "tcp6") if os.path.exists(f"/proc/net/{name}")
                for line in open(f"/proc/net/{name}")]
        return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]
    host.add("a", write_policy="wb", release_after="never")
    host.start()
    assert listening() == []
    port = host.metrics["listen"] = free_port()
    host.reload()
    assert listening() == [f"0100007F:{port:04X}"]
    host.connect("a").pwrite(bytes(8192), 0)
    idlers = [socket.create_connection(("127.0.0.1", port)) for _ in range(40)]
    idlers[0].sendall(b"\xff" * 9999)
    assert host.status("a")["state"] == "online"
    for idler in idlers:
        idler.close()
    assert 'nbdcache_dirty_bytes{client="a"} 8192\n' in get(port)[1]
    assert (get(port, "/")[0], get(port, method="POST")[0]) == (404, 405)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        host.metrics["listen"] = "127.0.0.1:%d" % taken.getsockname()[1]
        assert "cannot serve metrics" in host.reload(status=1).stderr
    assert listening() == []
    host.stop()


def test_lines_carry_a_priority_only_on_the_journals_own_stream(host):
    with open(host.folder / "journal", "w+") as journal:
        own = os.fstat(journal.fileno())
        variables = {"JOURNAL_STREAM": f"{own.st_dev}:{own.st_ino}"}
        subprocess.run([DAEMON, "-c", host.config], stderr=journal, env=variables, check=False)
    assert (host.folder / "journal").read_text().startswith("<3>")
    assert run(DAEMON, "-c", host.config, env=variables, status=1).stderr.startswith("nbdcached: ")


def test_a_long_drain_and_warm_up_give_their_rate_and_time_left(host):
    pace = r": \S+ of \S+, \S+/s, \S+ left"
    host.clients["a"] = {"write_policy": "wb", "backing": host.server(
        "slow", "--filter=noparallel", "--filter=delay", "memory", "1G", "delay-read=20ms",
        "delay-write=20ms", "serialize=all-requests")[1]}
    host.start()
    ranges = [[index * MIB, 4096] for index in range(200)]
    (host.folder / "hot").write_text(json.dumps({"hotset": 1, "ranges": ranges}))
    warming = host.ctl("hotset", "a", "--warm", host.folder / "hot", "--wait")
    assert re.search("warming" + pace, warming.stderr)
    handle = host.connect("a")
    for index in range(400):
        handle.pwrite(bytes(4096), index * 2 * MIB)
    assert re.search("draining: .*/s", host.stop().stderr) and re.search("draining: .*/s", host.log)


def test_every_verb_has_an_example_that_fits_and_takes_json():
    verbs = re.findall(r"^  ([a-z]+) ", run(CTL, "--help").stdout, re.M)
    for verb in verbs:
        text = run(CTL, verb, "--help").stdout
        assert f"example: nbdcachectl {verb}" in text and "--json" in text and widest(text) <= 80
    assert len(verbs) > 10 and widest(run(CTL, "--help").stdout) <= 80


@pytest.mark.parametrize("line, words", [
    ("nbdcachectl re", "remove reload release recover replay report resize restart"),
    ("nbdcachectl freeze w", "web"), ("nbdcachectl freeze web -- nbdcop", "nbdcopy"),
    ("nbdcachectl stop --k", "--keep-dirty"),
    ("nbdcachectl drain w", "web"), ("nbdcached --f", "--force-format --format --frontend"),
    ("nbdcached --frontend d", "direct")])
def test_completion(host, line, words):
    host.add("web")
    host.start()
    script = (f"source {ROOT}/conf/completion.bash; COMP_WORDS=({line}); "
              f"COMP_CWORD={line.count(' ')}; _nbdcache {line.split()[0]} "
              f"{line.split()[-1]} {line.split()[-2]}; echo ${{COMPREPLY[*]}}")
    offered = run("bash", "-c", script, env=environment(host)).stdout
    assert set(offered.split()) == set(words.split())


def test_a_report_without_its_name_does_not_replace_a_trace(tmp_path):
    first, second, page = (tmp_path / name for name in ("a.csv", "b.csv", "page.html"))
    for trace in (first, second):
        trace.write_text("0,Read,0,4096\n")
    command = (CTL, "simulate", "--cache-size", "16M", "--report")
    assert "no HTML page" in run(*command, first, second, status=2).stderr
    assert first.read_text() == second.read_text()
    run(*command, page, first)
    run(*command, page, second)
    assert "<h3>b</h3>" in page.read_text()
