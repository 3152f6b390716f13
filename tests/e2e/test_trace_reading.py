"""The units, columns and clocks of traces."""
import json

import pytest

from harness import CTL, run

# Each is the seconds, whether it writes, the sector and the sectors.
REQUESTS = [(i * 2, i % 3 == 0, i * 37 % 20 * 24 + 8, 8 + i % 2 * 8) for i in range(40)]
FIGURES = ("read_requests", "write_requests", "read_bytes", "write_bytes", "working_set_bytes",
           "trd", "seconds")


def rows(pattern, header=None):
    return (f"{header}\n" if header else "") + "".join(pattern.format(
        s=s, ms=s * 1000, w=int(w), r=int(not w), op="Write" if w else "Read", sector=sector,
        sectors=count, byte=sector * 512, bytes=count * 512, unix=1700000000 + s,
        code="2a" if w else "28",
        clock=f"{s // 60:02}:{s % 60:02}") + "\n" for s, w, sector, count in REQUESTS)


def analyze(text, *options):
    done = run(CTL, "analyze", "--json", *options, "-", input=text)
    return json.loads(done.stdout), done.stderr


def figures(report):
    return [report[name] for name in FIGURES]


@pytest.fixture(scope="module")
def expected():
    report, said = analyze(rows("{s}0000000,{op},{byte},{bytes}"))
    assert (report["seconds"], report["write_requests"], said) == (78, 14, "")
    return figures(report)


@pytest.mark.parametrize("pattern, header, form, note", [
    ("{ms}.0 0 {sector} {sectors} {r}", None, "disksim", ""),
    ("{ms}.0 0 {byte} {bytes} {r}", None, "disksim", "offsets are read as bytes and sizes as by"),
    ("{ms}.0 0 {sector} {bytes} {r}", None, "disksim", "as sectors and sizes as bytes"),
    ("{s},{byte},{bytes},{w},7", None, "tencent", "offsets are read as bytes and sizes as bytes"),
    ("{s}.0,{sector}.0,{sectors}.00,{w}.0,7.0", None, "tencent", ""),
    ("{s},{sector},{sectors},{w},7,x,y", None, "tencent", "what follows column 5 is ignored"),
    ("{s}0000000,h,0,{op},{byte},{bytes},1,x", None, "msr", "what follows column 7"),
    ("{s}\t{s},000\t0,001\t1\t{op}\t{sector}\t{sectors}", None, "diskmon", ""),
    ("{s}\t{s}.0\t0.1\t1\t{op}\t{sector}\t{sectors}",
     "#\tTime\tDuration (s)\tDisk\tRequest\tSector\tLength", "diskmon", ""),
    ("{ms},{op},{sector},{sectors}", "time_ms,op,lba,Size (sectors)", "msr", ""),
    ("{s},{op},{bytes},{byte}", "Time [s],Type,Size,Offset", "columns", "as bytes"),
    ("{s}0e-1,{op},{sectors},{sector}", "seconds,rw,len,offset", "columns", "as sectors"),
    ("9;{bytes},0;a b;{unix};{op};{byte}", ";bytes;note;timestamp;op;byte_offset", "columns", ""),
    ("{op}\t\t{sector}\t{sectors}\t2024-01-02 10:{clock}", "op\tx\tsector\tsectors\ttime",
     "columns", ""),
    ("{ms} 0 {sector} {sectors} {w}", "time_ms dev sector sectors is_write", "columns", ""),
    ("{s},{op},{byte},{bytes},{ms}000", "latency,op,offset_bytes,bytes,time_us", "columns", ""),
    ("{sector},{code},{ms},{bytes}", "lbn,op,time_ms,bytes", "columns", ""),
    ("{s}0000000,{op},{byte},{bytes}", "time,op,offset,size", "msr", "--time-unit"),
    ("{s},{sector},{sectors},{w},7", "# offset, size and so on, size", "tencent", ""),
    ("{bytes},{byte},{op},{s}", "An offset and size\nbytes,offset,op,seconds", "columns", "as"),
    ("x," * 30 + "{op},{byte},{bytes},{ms}000", "x," * 30 + "op,offset,size,time", "columns",
     "--time-unit"),
])
def test_the_same_requests_written_in_many_ways(expected, pattern, header, form, note):
    report, said = analyze(rows(pattern, header))
    assert (report["format"], figures(report)) == (form, expected)
    assert note in said if note else said == ""


@pytest.mark.parametrize("pattern, usual, units", [
    ("{s}.0 0 {byte} 512 1", 512 * 512, "bytes"),
    ("0,{byte},512,r,{s}", 512, "sectors,bytes"),
    ("7,R,{sector},8,{s}", 8, "sectors"),
])
def test_a_doubt_about_the_unit_is_named_and_an_option_ends_it(pattern, usual, units):
    report, said = analyze(rows(pattern))
    assert report["read_bytes"] == 40 * usual and "do not show" in said and "--units" in said
    report, said = analyze(rows(pattern), "--units", units)
    assert (report["read_bytes"], said) == (40 * (4096 if units == "sectors" else 512), "")


def test_the_options_go_before_the_evidence_in_each_verb():
    text = rows("{s} 0 {byte} 4096 1")
    report, said = analyze(text, "--units", "sectors", "--time-unit", "s")
    assert (report["read_bytes"], report["seconds"], said) == (40 * 4096 * 512, 78, "")
    done = run(CTL, "simulate", "--json", "--cache-size", "1M", "-", input=text)
    assert json.loads(done.stdout)["total"]["read_blocks"] == 40
    for verb in (["analyze", "-"], ["simulate", "-"], ["replay", "--overwrite", "-", "unused"]):
        for option in ("--units", "--time-unit"):
            assert f"{option} needs" in run(CTL, *verb, option, "bytes,x", status=2).stderr


@pytest.mark.parametrize("text, options, message", [
    ("op,size,offset\n1,4096,0\n", (), "is_write or is_read"),
    ("op,size,offset\nR,4096.5,0\n", (), ":2: the size"),
    ("op,size,offset\nR,4096,512.000\n", (), ":2: the offset"),
    ("op,size,offset\nR,4096,0\nR,4096\n", (), ":3: the offset"),
    ("0,Read,0,4096\n", ("--format", "columns"), "no header"),
    ("Time,Type,Size,Offset\n0,Read,4096,8192\n", ("--format", "msr"), "header has other columns"),
])
def test_what_cannot_be_told_is_refused(text, options, message):
    assert message in run(CTL, "analyze", *options, "-", input=text, status=1).stderr


def test_named_hosts_and_disks_are_volumes():
    report, _ = analyze("size,disk,op,offset,host\n4096,0,R,0,a\n4096,1,R,0,a\n4096,0.0,W,0,a\n")
    assert [client["volume"] for client in report["clients"]] == ["a_0", "a_1"]


WRAPPED = "1266874889.709551000"


@pytest.mark.parametrize("times, line", [
    ([0, WRAPPED, WRAPPED, 400, WRAPPED, 840], 2),
    ([WRAPPED, WRAPPED, 0, 400, WRAPPED, 840], 3),
    ([0, 840, WRAPPED], 3),
    ([0, 400, 1700000000, 1700000440], 3),
    ([1700000000, 0, 1700000840], 2),
])
@pytest.mark.parametrize("row", ["8,0 1 1 {} 697 Q R 8 + 8 [a]\n", "0,8,4096,r,{}\n"])
def test_a_clock_that_wraps_or_is_set_adds_no_time(row, times, line):
    report, said = analyze("".join(row.format(time) for time in times))
    assert (report["seconds"], report["requests"]) == (840, len(times))
    assert f":{line}: The time jumps" in said


def test_a_long_pause_counts_and_rows_out_of_order_are_named():
    report, said = analyze("".join(f"0,8,4096,r,{time}\n" for time in (0, 2000000, 5)))
    assert report["seconds"] == 2000000 and ":3: The time goes back" in said
