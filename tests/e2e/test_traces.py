"""analyze, simulate, replay and trace."""
import gzip
import signal
import subprocess

import pytest

from harness import CTL, MIB, ctl_json, run, shared_trace

FIGURES = ("cr", "cw", "rar", "raw", "war", "waw", "trd", "urd")
EXAMPLE = [("W", 1), ("R", 2), ("R", 1), ("W", 3), ("R", 4), ("W", 5), ("W", 2)]
ROWS = {
    "msr": "12816638678363007{t},hm,0,{word},{byte},4096,12",
    "spc": "0,{sector},4096,{low},0.{t}",
    "fiu": "8996852{t} 4253 nfsd {sector} 8 {up} 6 0 88b93b628d84082186026d9da044f173",
    "alibaba": "7,{up},{byte},4096,157780800006224{t}",
    "tencent": "153832319{t},{sector},8,{is_write},1437",
    "cloudphysics": "1,563389836880{t},{code},4096,{sector}",
    "disksim": "{t}.5 0 {sector} 8 {is_read}",
    "diskmon": "{t}\t0.{t}00000\t0.00012000\t0\t{word}\t{sector}\t8",
    "blkparse": "  8,0  1 {t} 0.00{t} 697 Q {up}S {sector} + 8 [a b]\n"
                "  8,0  1 {t} 0.00{t} 0 C {up}S {sector} + 8 [0]",
    "fio": "/dev/sda {action} {byte} 4096",
}


def example(form):
    lines = [ROWS[form].format(
        t=t, up=op, low=op.lower(), word="Write" if op == "W" else "Read", byte=block * 4096,
        action="write" if op == "W" else "read", sector=block * 8, is_write=int(op == "W"),
        is_read=int(op == "R"), code="2a" if op == "W" else "28")
        for t, (op, block) in enumerate(EXAMPLE)]
    head = ["fio version 2 iolog", "/dev/sda add", "/dev/sda open"] if form == "fio" else []
    return "\n".join(head + lines) + "\n"


def figures(report):
    return [report[name] for name in FIGURES]


@pytest.mark.parametrize("form", ROWS)
def test_ecis_example_in_every_format(form):
    report = ctl_json("analyze", "-", input=example(form))
    assert (report["format"], figures(report)) == (form, [2, 3, 0, 1, 1, 0, 4, 1])


@pytest.mark.parametrize("save", [
    lambda text: gzip.compress(text[:50].encode()) + gzip.compress(text[50:].encode()),
    lambda text: subprocess.check_output(["zstd"], input=text.encode("utf-16")),
    lambda text: text.replace("\n", "\r\n\r\n").rstrip().upper().encode("utf-8-sig"),
    lambda text: ("Trace of 2007\nTime;Host;Disk;Type;Offset;Size;Wait\n;;;;;;\n"
                  + text.replace(",", ";")).encode(),
    lambda text: "".join('"' + row.replace(",", '"\t"') + '"\r' for row in text.split()).encode(),
])
def test_a_trace_as_people_save_it(tmp_path, save):
    (tmp_path / "t").write_bytes(save(example("msr")))
    assert figures(ctl_json("analyze", tmp_path / "t")) == [2, 3, 0, 1, 1, 0, 4, 1]


@pytest.mark.parametrize("content, message", [
    (b"", "empty"),
    (b"Time,Kind,Size,Offset\n0,Read,4096,8192\n", "no header that names the columns type"),
    (b"x" * MIB, "too long"),
    (gzip.compress(example("msr").encode())[:-9], "cut short"),
    (example("msr").replace("4096,4096", "-4096,4096", 1).encode(), "t:1: the offset"),
    (example("msr").encode() + b"1,hm,0,Read\n", "t:8: the row has 4 cells"),
    (b"#N/A,hm,0,Read,0,512,1\n" + example("msr").encode(), "t:1: the time"),
    (b"1,h&amp;m,0,Read,0,512,1\n" + example("msr").encode(), "t:1: the row"),
], ids=range(8))
def test_a_bad_trace_is_named(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    assert message in run(CTL, "analyze", tmp_path / "t", status=1).stderr


def test_rows_that_a_spreadsheet_ruined():
    trace = shared_trace("msr-web_3.tsv")
    assert "tsv:2: " in run(CTL, "analyze", trace, status=1).stderr
    report = ctl_json("analyze", "--skip-bad-rows", trace)
    assert (report["skipped_rows"], report["requests"]) == (86, 31380 - 86)


@pytest.mark.parametrize("name, expected", [
    ("msr-hm_0.csv", [12436, 1087, 6739, 58, 140, 800, 12280, 11448]),
    ("msr-web_0.csv", [474148, 38824, 81337, 27984, 14048, 74708, 512825, 503886]),
    ("cloudphysics-sample.csv", [60689, 208521, 105309, 319702, 179096, 268552, 267665, 266319]),
])
def test_analyze_is_exact_and_its_sample_is_close(name, expected):
    exact = ctl_json("analyze", shared_trace(name))
    assert figures(exact) == expected
    sampled = ctl_json("analyze", "--sampled", shared_trace(name))
    errors = [abs(a["miss_ratio"] - b["miss_ratio"])
              for a, b in zip(exact["miss_ratio_curve"], sampled["miss_ratio_curve"])]
    assert sum(errors) / len(errors) < 0.02


def test_simulate_charges_the_disk_as_documented():
    rows = "0,a,0,Read,0,8192,0\n1,a,0,Read,8192,4096,0\n2,a,0,Read,0,4096,0\n"
    rows += "3,b,0,Write,0,4096,0\n"
    result = ctl_json("simulate", "--cache-size", "1M", "-", input=rows)
    first, second = result["clients"]
    assert first["hdd_busy_seconds"] == pytest.approx((7640 + 64 + 30 + 32) / 1e6)
    assert second["hdd_busy_seconds"] == pytest.approx((3890 + 32) / 1e6)
    assert (first["name"], first["read_blocks"], first["read_hit_blocks"]) == ("stdin-a_0", 4, 1)


def test_simulate_ends_while_its_disks_are_busy():
    rows = "".join(f"0,a,0,Read,{i * 8192},4096,0\n" for i in range(100)) + "1,b,0,Read,0,4096,0\n"
    command = ("simulate", "--cache-size", "8M", "--plain", "--timed", "-")
    assert ctl_json(*command, input=rows)["total"]["read_requests"] == 101
    assert ":102: " in run(CTL, *command, input=rows + "2,a,0,Read\n", status=1).stderr


def test_simulate_compares_every_partitioner():
    rows = "".join(f"{i * 10**6},{host},0,Read,{i % 40 * 65536},65536,0\n"
                   for i in range(2000) for host in "ab")
    runs = ctl_json("simulate", "--cache-size", "2M,8M", "--partitioner", "all", "--epoch", "10s",
                    "-", input=rows)["runs"]
    assert len(runs) == 36
    for result in runs:
        assert len(result["epochs"]) == 19
        assert all(sum(client["quota_bytes"] for client in epoch["clients"])
                   <= result["cache_bytes"] for epoch in result["epochs"])
        if result["cache_bytes"] == 8 * MIB:
            assert result["total"]["read_hit_blocks"] > 0.9 * result["total"]["read_blocks"]


def test_two_level_meets_a_target_with_both_levels(tmp_path):
    """The target allows 11.8% misses, which takes all of the loop's 15.6 MiB."""
    config = tmp_path / "conf"
    config.write_text("""cache = { ram = "8M"; ram_mode = "exclusive"; };
        policy = { partitioner = "two-level"; lend = false; };
        clients = ({ name = "stdin-db_0"; backing = "/unused"; latency_target = "7ms"; });""")
    rows = "".join(f"{i * 10**5},db,0,Read,{i % 4000 * 8192},4096,0\n" for i in range(120000))
    rows = "0,other,0,Read,0,4096,0\n" + rows
    result = ctl_json("-c", config, "simulate", "--cache-size", "24M", "-", input=rows)
    db = result["clients"][1]
    assert db["quota_bytes"] < 11 * MIB and not db["misses_latency_target"]
    assert db["read_hit_blocks"] > 0.882 * db["read_blocks"]


def test_what_is_replayed_is_recorded(host):
    host.add("a")
    host.start()
    recorder = host.spawn(CTL, "-c", host.config, "trace", "a", stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE, text=True)
    assert "recording" in recorder.stderr.readline()
    assert "--overwrite" in run(CTL, "replay", "-", host.uri("a"), status=2).stderr
    report = ctl_json("replay", "--overwrite", "--verify", "--timed", "-", host.uri("a"),
                      input=example("msr"))
    assert (report["checked_sectors"], report["wrong_sectors"]) == (8, 0)
    assert report["read"]["p99_us"] >= report["read"]["p50_us"] > 0
    rows = [recorder.stdout.readline() for _ in EXAMPLE]
    recorder.send_signal(signal.SIGINT)
    assert recorder.wait() == 0
    assert ctl_json("analyze", "-", input="".join(rows))["requests"] == 7
    assert sorted(row.split(",")[3:6] for row in rows) == sorted(
        row.split(",")[3:6] for row in example("msr").split())


def test_replay_notices_wrong_data_and_a_small_disk(host):
    _, forgetful = host.server("null", "null", "1M")
    flags = ("replay", "--overwrite", "--verify", "-")
    assert "wrong" in run(CTL, *flags, forgetful, input=example("msr"), status=1).stderr
    _, small = host.server("small", "memory", "8K")
    assert "--wrap" in run(CTL, *flags, small, input=example("msr"), status=1).stderr
    assert ctl_json(*flags, "--wrap", small, input=example("msr"))["requests"] == 7


def test_simulate_with_unequal_ssds_and_a_latency_target(tmp_path):
    rows = "".join(f"{i * 20000},calm,0,Read,{i % 50 * 4096},4096,0\n"
                   + (i > 500 and i % 50 == 0) * 32 * f"{i * 20000},flood,0,Read,0,1048576,0\n"
                   for i in range(3000))
    misses = {}
    for scheduler in ("lmst", "none"):
        (tmp_path / "c").write_text(f'cache = {{ scheduler = "{scheduler}"; }};'
                                    'clients = ({ name = "calm_0"; latency_target = "1ms"; });')
        result = ctl_json("-c", tmp_path / "c", "simulate", "--cache-size", "8M", "--timed",
                          "--plain", "--ssd-speeds", "0.5,2", "-", input=rows)
        slow, fast = result["devices"]
        assert slow["capacity_bytes"] + fast["capacity_bytes"] == 8 * MIB
        assert fast["requests"] > slow["requests"]
        assert result["clients"][0]["read"]["requests"] == 3000
        misses[scheduler] = result["clients"][0]["target_misses"]
    assert misses["lmst"] < misses["none"] / 2
    assert "factors" in run(CTL, "simulate", "--ssd-speeds", "0", "-", status=2).stderr
