"""Flushes and waiting in analyze, simulate, replay and trace."""
import json
import signal
import socket
import subprocess

import nbd
import pytest

from harness import CTL, ctl_json, run, suspend

TICKS_PER_MS = 10000


def msr(*rows):
    """Each row is a time in ms, a host, a type and a block."""
    return "".join(f"{ms * TICKS_PER_MS},{name},0,{kind},{block * 4096},"
                   f"{0 if kind == 'Flush' else 4096},0\n" for ms, name, kind, block in rows)


def blkparse(*events):
    return "".join(f"8,0 1 {i} 0.{i:03} 697 {event} [db]\n" for i, event in enumerate(events))


def simulate(rows, *options):
    return ctl_json("simulate", "--cache-size", "8M", "--plain", *options, "-", input=rows)


def record(host, *options):
    recorder = host.spawn(CTL, "-c", host.config, "trace", *options, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE, text=True)
    assert "recording" in recorder.stderr.readline()
    return recorder


def finish(recorder, is_suspended=False):
    """A SIGCONT that reaches a process at its exit hangs the sanitizer's search for leaks."""
    recorder.send_signal(signal.SIGINT)
    if is_suspended:
        recorder.send_signal(signal.SIGCONT)
    output, log = recorder.communicate()
    assert recorder.returncode == 0
    return output, log


def requests_in(trace):
    return [" ".join(row.split(",")[3:6]) for row in trace.splitlines()]


WRITE, READ, FLUSH, FUA = "Write 4096 4096", "Read 4096 4096", "Flush 0 0", "WriteFUA 4096 4096"
COMMITS = msr(*((i * 20, "a", kind, i * 7 % 100 * (kind == "Write"))
                for i in range(100) for kind in ("Write", "Flush")))


@pytest.mark.parametrize("trace, expected", [
    (msr((0, "a", "WriteFUA", 1), (1, "a", "Flush", 0)), [FUA, FLUSH]),
    ("0,Write,4096,4096\n1,Flush,0,0\n", [WRITE, FLUSH]),
    ("1,10,2a,4096,8\n1,20,35,0,0\n1,30,91,512,8\n", [WRITE, FLUSH, FLUSH]),
    ("fio version 2 iolog\nf write 4096 4096\nf sync 4096 0\nf datasync 0 0\nf trim 0 512\n",
     [WRITE, FLUSH, FLUSH]),
    ("fio version 3 iolog\n1 f write 4096 4096\n2 f sync 4096 0\n", [WRITE, FLUSH]),
    (blkparse("Q FWS", "G FWS", "D FN", "C FN 0", "C WS 0", "Q WS 8 + 8", "Q FWS 0 + 0"),
     [FLUSH, WRITE, FLUSH]),
    (blkparse("Q FWFSM 8 + 8", "D FN", "D WFSM 8 + 8", "Q FW 8 + 8", "Q WFS 8 + 8", "Q RA 8 + 8",
              "Q DS 8 + 8"), [FLUSH, FUA, FLUSH, WRITE, FUA, READ]),
    (blkparse("D W 8 + 8", "C W 8 + 8", "D FF", "C FF 0", "D FN", "C FN 0"), [WRITE, FLUSH, FLUSH]),
], ids=range(8))
def test_flushes_of_each_format_are_replayed_and_recorded(host, trace, expected):
    host.add("a")
    host.start()
    recorder = record(host, "--flushes")
    report = ctl_json("replay", "--overwrite", "--verify", "-", host.uri("a"), input=trace)
    # replay ends with a flush of its own.
    assert requests_in(finish(recorder)[0]) == expected + [FLUSH]
    assert report["flush"]["requests"] == expected.count(FLUSH)
    analysis = ctl_json("analyze", "-", input=trace)
    assert (analysis["flush_requests"], analysis["fua_requests"]) == (
        expected.count(FLUSH), expected.count(FUA))


def test_flushes_change_no_other_figure_of_analyze():
    rows = [(5, "a", "Write", 1), (6, "b", "Read", 1), (8, "a", "Read", 1)]
    plain = ctl_json("analyze", "-", input=msr(*rows))
    flushed = ctl_json("analyze", "-", input=msr((0, "a", "Flush", 0), *rows, (9, "b", "Flush", 0)))
    parts = [flushed, *flushed["clients"]]
    assert [part["flush_requests"] for part in parts] == [2, 1, 1]
    for part in parts:
        part["flush_requests"] = 0
    assert flushed == plain


def test_nothing_but_a_flush():
    rows = msr((0, "a", "Flush", 0))
    assert "1 flushes" in run(CTL, "analyze", "-", input=rows).stdout
    assert simulate(rows, "--timed")["total"]["flush_requests"] == 1


def test_bad_flushes_and_options_are_named():
    rows = COMMITS + "99999999,a,0,Flush,0,512,0\n"
    assert "a size of 0" in run(CTL, "analyze", "-", input=rows, status=1).stderr
    for option, value in (("--disk", "tape"), ("--spacing", "soon"), ("--spacing", "1h")):
        assert f"{option} needs" in run(CTL, "simulate", option, value, "-", status=2).stderr


def test_replay_holds_a_flush_until_the_writes_are_answered(host, tmp_path):
    _, uri = host.server("slow", "--filter=log", "--filter=delay", "memory", "1M", "wdelay=50ms",
                         f"logfile={tmp_path}/requests")
    rows = msr((0, "a", "Write", 1), (0, "a", "Write", 2), (0, "a", "Flush", 0))
    run(CTL, "replay", "--overwrite", "--depth", "8", "-", uri, input=rows)
    assert (tmp_path / "requests").read_text().split(" Flush ")[0].count("...Write") == 2


@pytest.mark.parametrize("options, write_us, flush_us", [
    (("--write-policy", "wb"), 58, 200),
    (("--write-policy", "off"), 3922, 8000),
    (("--write-policy", "off", "--disk", "ssd"), 58, 200),
])
def test_a_commit_waits_for_its_write_and_then_for_its_flush(options, write_us, flush_us):
    result = simulate(COMMITS, "--timed", *options)
    for figures in (result["total"], result["clients"][0]):
        assert figures["flush"]["requests"] == 100
        assert figures["flush"]["p50_us"] == pytest.approx(flush_us, rel=0.02)
        assert figures["wait_seconds"] == pytest.approx((write_us + flush_us) / 1e4, rel=0.1)


def test_only_a_flush_after_a_write_takes_time_and_none_is_disk_time():
    rows = msr((0, "a", "Write", 1), (20, "a", "Flush", 0), (40, "a", "Flush", 0),
               (60, "a", "WriteFUA", 9))
    total = simulate(rows, "--timed", "--write-policy", "off")["total"]
    assert total["flush_ns"] == pytest.approx(8e6, rel=0.05)
    assert total["hdd_flush_seconds"] == pytest.approx(0.016)
    assert total["hdd_busy_seconds"] == pytest.approx(2 * 3922e-6)


def test_spacing_moves_each_client_by_itself():
    rows = msr(*((0, "a", "Read", i * 2) for i in range(100)), (1, "b", "Read", 0),
               (2, "b", "Read", 2))
    result = simulate(rows, "--timed", "--spacing", "15ms")
    assert result["seconds"] == pytest.approx(99 * 0.015 + 0.0077, abs=0.002)
    assert result["total"]["read"]["requests"] == 102
    assert result["total"]["read"]["max_us"] < 8000
    assert simulate(rows, "--timed")["total"]["read"]["max_us"] > 100000


def test_tables_and_the_report_show_waiting(tmp_path):
    text = run(CTL, "simulate", "--cache-size", "1M,8M", "--timed", "--write-policy", "off",
               "--report", tmp_path / "r.html", "-", input=COMMITS).stdout
    head, *rows = text.split("\n\n")[1].splitlines()
    assert "WAITING/s" in head and "FLUSH P99" in head and len(rows) == 2
    for row in rows:
        waiting, _, write, flush, _ = map(float, row.split()[2:])
        assert (waiting, write, flush) == pytest.approx((1.19, 3922, 8000), rel=0.05)
    section = (tmp_path / "r.html").read_text().split("<h2>Waiting</h2>")[1].split("<h2>")[0]
    assert section.count("<td>-</td>") == 3 and "<td>8" in section


def test_trace_records_flushes_only_if_asked_and_tells_the_waiting(host, tmp_path):
    host.add("a")
    host.add("b")
    host.start()
    guest, other = host.connect("a"), host.connect("b")
    guest.pread(4096, 0)
    before = host.status("a")
    plain = record(host, "a")
    full = record(host, "a", "--flushes", "--json", "-o", tmp_path / "t")
    guest.pwrite(bytes(4096), 4096, nbd.CMD_FLAG_FUA)
    other.flush()
    guest.zero(4096, 0, nbd.CMD_FLAG_FUA)
    guest.pread(4096, 4096)
    guest.flush()
    after = host.status("a")
    rows, log = finish(plain)
    assert requests_in(rows) == [WRITE, READ] and "the guests waited" in log
    summary = json.loads(finish(full)[0])
    assert requests_in((tmp_path / "t").read_text()) == [FUA, FLUSH, READ, FLUSH]
    assert (summary["requests"], summary["flushes"], summary["dropped"]) == (2, 2, 0)
    waits = {kind: after[f"{kind}_ns"] - before[f"{kind}_ns"]
             for kind in ("read", "write", "flush")}
    assert waits == {kind: round(summary[f"{kind}_wait_seconds"] * 1e9) for kind in waits}
    assert round(summary["wait_seconds"] * 1e9) == sum(waits.values())
    assert "flush_seconds_total" in host.ctl("metrics").stdout


def test_a_recorder_that_lags_still_gets_the_last_flush(host):
    host.add("a")
    host.start()
    guest, recorder = host.connect("a"), record(host, "--flushes")
    suspend(recorder.pid)
    for _ in range(5000):
        guest.pread(4096, 4096)
    guest.flush()
    assert requests_in(finish(recorder, is_suspended=True)[0]) == [READ] * 5000 + [FLUSH]


def test_a_daemon_that_cannot_record_flushes_is_noticed(host, tmp_path):
    old = tmp_path / "old"
    old.mkdir()
    (old / "t").write_text("kept")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.settimeout(60)
        listener.bind(str(old / "control.sock"))
        listener.listen()
        recorder = host.spawn(CTL, "--run-dir", old, "trace", "--flushes", "-o", old / "t",
                              stderr=subprocess.PIPE, text=True)
        is_trace = False
        while not is_trace:
            with listener.accept()[0] as caller:
                is_trace = b'"trace"' in caller.recv(4096)
                caller.sendall(b'{"samples": []}\n' if is_trace
                               else b'{"result": {"clients": []}}\n')
    assert "too old" in recorder.stderr.read()
    assert (recorder.wait(), (old / "t").read_text()) == (1, "kept")
