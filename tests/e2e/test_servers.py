"""Backing servers that restart, lack a flush, are slow, or have limits on their requests."""
import re
import signal
from pathlib import Path

import nbd
import pytest

from harness import MIB, errno_of, free_port, noise, suspend, wait_for

KIB = 1024


def serve(host, *arguments, **options):
    server, uri = host.server("s", *arguments)
    host.clients["a"] = {"backing": uri, "write_policy": "wt", **options}
    host.start()
    return server, host.connect("a")


def restart(host, server, *arguments):
    server.kill(), server.wait()
    return host.server("s", *arguments)[0]


def forgetful(disk):
    """A server that keeps writes to itself until it is flushed."""
    return "--filter=cache", "file", disk


def strict(disk, least, most):
    return ("--filter=blocksize-policy", "--filter=cache", "file", disk,
            f"blocksize-minimum={least}", f"blocksize-preferred={max(least, 4096)}",
            f"blocksize-maximum={most}", "blocksize-error-policy=error")


def scripted(disk, *scripts):
    flags = "count_bytes,skip_bytes"
    return ("eval", f"get_size=stat -c %s {disk}", "can_write=true",
            f"pread=dd if={disk} skip=$4 count=$3 iflag={flags} status=none",
            f"pwrite=echo $5. >> {disk}.flags; "
            f"dd of={disk} seek=$4 oflag=seek_bytes conv=notrunc status=none", *scripts)


def write_at_once(handle, writes):
    cookies = [handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset)
               for data, offset in writes]
    while handle.aio_in_flight():
        handle.poll(-1)
    assert all(handle.aio_command_completed(cookie) for cookie in cookies)


def metric(host, name):
    return float(re.search(rf'^nbdcache_{name}{{client="a"}} (.*)$', host.ctl("metrics").stdout,
                           re.MULTILINE)[1])


def test_unflushed_changes_are_sent_again_in_order_before_a_read(host):
    disk = host.disk("a", data=noise(MIB, 9))
    server, handle = serve(host, *forgetful(disk), write_policy="ro")
    expected = bytearray(noise(MIB, 9))
    for step in range(60):
        offset, data = step * 3001, bytes(9000) if step % 3 == 2 else noise(9000, step)
        handle.zero(len(data), offset) if step % 3 == 2 else handle.pwrite(data, offset)
        expected[offset:offset + len(data)] = data
    for _ in range(2):
        server = restart(host, server, *forgetful(disk))
        assert handle.pread(MIB, 0) == expected
    handle.flush()
    assert disk.read_bytes()[:MIB] == expected


def test_more_unflushed_writes_than_are_kept_survive_a_restart(host):
    disk, data = host.disk("a", 48 * MIB), noise(MIB)
    server, handle = serve(host, *forgetful(disk), write_policy="ro")
    write_at_once(handle, [(data, at * MIB) for at in range(48)])
    assert data in disk.read_bytes()
    restart(host, server, *forgetful(disk))
    handle.flush()
    assert disk.read_bytes() == data * 48


def test_flushes_fail_while_the_server_is_away_and_nothing_is_lost(host):
    disk = host.disk("a")
    server, handle = serve(host, *forgetful(disk), timeout="1s")
    handle.pwrite(b"kept", 0)
    server.kill(), server.wait()
    assert errno_of(handle.flush) == "EIO"
    host.server("s", *forgetful(disk))
    handle.flush()
    assert disk.read_bytes()[:4] == b"kept" and metric(host, "lost_write_bytes") == 0
    host.stop()


def test_a_loss_stays_visible_across_a_restart_until_it_is_accepted(host):
    disk = host.disk("a")
    server, handle = serve(host, *forgetful(disk), timeout="1s")
    handle.pwrite(b"lost", 0)
    server.kill(), server.wait()
    host.stop("--keep-dirty", status=1)
    assert "may have lost" in host.log
    host.server("s", *forgetful(disk))
    host.start()
    wait_for(lambda: host.status("a")["state"] == "online")
    handle = host.connect("a")
    assert [errno_of(handle.flush) for _ in range(2)] == ["EIO", "EIO"]
    handle.pwrite(b"fine", MIB, nbd.CMD_FLAG_FUA)
    assert "may have lost" in host.ctl("status").stdout and metric(host, "lost_write_bytes") > 0
    assert "release --force a" in host.ctl("drain", status=1).stderr
    host.ctl("release", "--force", "a")
    host.stop()
    host.start()
    host.connect("a").flush()


def test_a_server_without_flush_gets_fua_and_one_with_neither_is_a_problem(host):
    disk = host.disk("a")
    server, handle = serve(host, *scripted(disk, "can_flush=exit 3", "can_fua=echo native"))
    handle.pwrite(noise(4096), 0), handle.zero(4096, 8192), handle.flush()
    seen = Path(f"{disk}.flags").read_text().split()
    assert len(seen) == 2 and all("fua" in flags for flags in seen)
    assert metric(host, "cannot_flush") == 0

    server = restart(host, server, *scripted(disk, "can_flush=exit 3", "can_fua=echo none"))
    handle.pwrite(b"served", 0), handle.flush()
    assert "flush = true" in host.log and "neither flush nor FUA" in host.ctl("status").stdout
    assert metric(host, "cannot_flush") == 1

    restart(host, server, "file", disk)
    handle.pwrite(b"safe", 0)
    assert "PROBLEM" not in host.ctl("status").stdout


def test_a_read_that_times_out_is_answered(host):
    server, handle = serve(host, "file", host.disk("a"), timeout="1s")
    handle.flush()
    suspend(server.pid)
    try:
        assert errno_of(handle.pread, 4096, 2 * MIB) == "EIO"
    finally:
        server.send_signal(signal.SIGCONT)
    assert handle.pread(4096, 2 * MIB) == bytes(4096)


def test_long_work_on_a_healthy_server_does_not_time_out(host):
    disk = host.disk("a", data=noise(8 * MIB))
    _, handle = serve(host, "-t1", "--filter=nozero", "--filter=delay", "file", disk,
                      "wdelay=100ms", timeout="1s")
    handle.zero(4 * MIB, 0)
    write_at_once(handle, [(b"queued", (8 + at) * MIB) for at in range(16)])
    assert disk.read_bytes()[:4 * MIB] == bytes(4 * MIB)


def test_a_tcp_connection_has_keepalive(host):
    port, ready = free_port(), host.folder / "s.pid"
    host.spawn("nbdkit", "-f", "-i", "127.0.0.1", "-p", str(port), "-P", ready, "memory", "1M")
    wait_for(ready.exists)
    host.clients["a"] = {"backing": f"nbd://127.0.0.1:{port}"}
    host.start()

    def has_keepalive_timer():
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        return any(row[2].endswith(f":{port:04X}") and row[5].startswith("02") for row in rows)
    wait_for(has_keepalive_timer)


@pytest.mark.parametrize("policy", ["wt", "wb"])
def test_requests_keep_to_the_limits_also_when_those_change(host, policy):
    disk = host.disk("a", data=noise(4 * MIB))
    server, handle = serve(host, *strict(disk, 512, 8 * KIB), write_policy=policy)
    expected = bytearray(noise(4 * MIB))
    for step, least in enumerate((512, 64 * KIB, 16 * KIB)):
        if step:
            server = restart(host, server, *strict(disk, least, 64 * KIB))
        writes = [(noise(3000, step + at), at * 4096 + 100) for at in range(40)]
        writes.append((noise(300 * KIB, step), MIB + 77))
        write_at_once(handle, writes)
        handle.zero(200 * KIB, 2 * MIB + step * 300 * KIB + 5)
        for data, offset in [*writes, (bytes(200 * KIB), 2 * MIB + step * 300 * KIB + 5)]:
            expected[offset:offset + len(data)] = data
        handle.trim(MIB, 8 * MIB + 512)
        handle.block_status(MIB, 4096, lambda *_: 0)
        assert handle.pread(4 * MIB, 0) == expected
    assert host.status("a")["backing_errors"] == 0
    host.stop()
    assert disk.read_bytes()[:4 * MIB] == expected


def test_a_trim_is_cut_inward_and_writes_nothing(host):
    disk, log = host.disk("a"), host.folder / "requests"
    _, handle = serve(host, "--filter=log", *strict(disk, 64 * KIB, MIB), f"logfile={log}")
    handle.trim(128 * KIB, 4096)
    assert re.findall(r" (Trim|Write|Zero) id=\d+ offset=(\w+) count=(\w+)", log.read_text()) == [
        ("Trim", "0x10000", "0x10000")]


def test_dirty_data_does_not_go_to_a_server_that_was_never_read(host):
    disk = host.disk("a")
    server, handle = serve(host, "--filter=error", "file", disk, "error-pread-rate=1",
                           write_policy="wb", timeout="1s")
    handle.pwrite(noise(4096), 0)
    other = host.disk("other")
    restart(host, server, "file", other)
    assert "no samples" in host.ctl("drain", status=1).stderr
    assert not any(other.read_bytes()[:4096])


@pytest.mark.parametrize("policy", ["ro", "wb"])
def test_a_server_that_is_killed_under_load_loses_nothing(host, policy):
    disk = host.disk("a")
    arguments = strict(disk, 16 * KIB, 64 * KIB)
    server, handle = serve(host, *arguments, write_policy=policy)
    expected = bytearray(32 * MIB)
    for turn in range(4):
        cookies = []
        for at in range(48):
            offset, data = at * 300 * KIB + turn * 70001, noise(150 * KIB, turn * 48 + at)
            expected[offset:offset + len(data)] = data
            cookies.append(handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset))
        cookies.append(handle.aio_flush())
        while handle.aio_in_flight() > 24:
            handle.poll(-1)
        server = restart(host, server, *arguments)
        while handle.aio_in_flight():
            handle.poll(-1)
        assert all(handle.aio_command_completed(cookie) for cookie in cookies)
    host.stop()
    assert disk.read_bytes() == expected
