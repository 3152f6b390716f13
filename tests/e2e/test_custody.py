"""Ordinary administration is not refused, and does not loosen the tie of dirty data to its disk."""
import os
import shutil

import pytest

from harness import KIB, MIB, noise, run, wait_for

MARK = "user.nbdcache.claim"
DATA = noise(64 * KIB, 1)


def mark_of(disk):
    try:
        return os.getxattr(disk, MARK)
    except OSError:
        return pytest.skip("this file system has no extended attributes")


def write_behind(disk, data, offset):
    with open(disk, "r+b") as file:
        file.seek(offset)
        file.write(data)


def serve_failing(host, disk, kind):
    """Requests of this kind fail for as long as the file "broken" exists."""
    server, uri = host.server("server", "--filter=error", "file", disk, f"error-{kind}-rate=1",
                              f"error-{kind}-file={host.folder / 'broken'}")
    host.clients["a"] = {"backing": uri, "write_policy": "wb", "release_after": "never"}
    return server


def assert_refuses_another_server(host, server):
    server.kill(), server.wait()
    (host.folder / "broken").unlink()
    other = host.disk("other", MIB, noise(MIB, 3))
    host.server("server", "file", other)
    assert "recover --force a" in host.refusal()
    assert other.read_bytes() == noise(MIB, 3)
    host.ctl("recover", "--force", "a")
    assert other.read_bytes().startswith(DATA)


def test_a_disk_that_is_made_read_only_after_a_crash_is_served_again_and_again(host):
    disk = host.add("a", write_policy="wt", release_after="never")
    host.start()
    host.write("a", DATA)
    mark_of(disk)
    host.kill()
    host.clients["a"]["read_only"] = True
    for _ in range(2):
        host.start()
        assert host.read("a", len(DATA)) == DATA
        host.stop()


def test_dirty_data_keeps_its_witnesses_when_the_policy_is_turned_off(host):
    server = serve_failing(host, host.disk("a", MIB, noise(MIB, 2)), "pwrite")
    host.start()
    host.write("a", DATA)
    (host.folder / "broken").touch()
    host.clients["a"]["write_policy"] = "off"
    host.reload()
    host.ctl("drain", "a", status=1)
    host.kill()
    assert_refuses_another_server(host, server)


def test_a_server_that_was_never_read_is_not_taken_on_trust(host):
    server = serve_failing(host, host.disk("a", MIB, noise(MIB, 2)), "pread")
    (host.folder / "broken").touch()
    host.leave_dirty("a", DATA)
    assert_refuses_another_server(host, server)


def test_a_server_that_is_readable_again_gets_its_dirty_data(host):
    disk = host.disk("a", MIB, noise(MIB, 2))
    serve_failing(host, disk, "pread")
    (host.folder / "broken").touch()
    host.start()
    host.write("a", DATA)
    (host.folder / "broken").unlink()
    host.stop("--keep-dirty")
    host.start()
    host.stop()
    assert disk.read_bytes().startswith(DATA)


def test_a_crash_before_a_moved_disk_is_marked_anew_does_not_make_it_a_copy(host):
    disk = host.add("a", write_policy="wb")
    host.leave_dirty("a", DATA, crash=True)
    cache_id, _, rest = mark_of(disk).split(b":", 2)
    os.setxattr(disk, MARK, b":".join([cache_id, b"0" * 16, rest]))
    host.start()
    host.stop()
    assert disk.read_bytes().startswith(DATA)


def test_a_released_disk_stays_warm_when_only_its_mode_changes(host):
    disk = host.add("a", data=DATA, write_policy="wb", release_after="10ms")
    host.start()
    host.read("a", len(DATA))
    wait_for(lambda: host.status("a")["used_bytes"] == len(DATA))
    host.await_release("a")
    disk.chmod(0o600)
    host.read("a", 512)
    assert host.status("a")["used_bytes"] == len(DATA)


def test_a_write_that_hides_its_time_is_seen_after_a_rename(host):
    disk = host.add("a", data=noise(4 * MIB), write_policy="wb")
    host.start()
    host.read("a", len(DATA), 3 * MIB)
    wait_for(lambda: host.status("a")["used_bytes"] == len(DATA))
    host.stop()
    before = disk.stat()
    write_behind(disk, DATA, 3 * MIB)
    os.utime(disk, ns=(before.st_atime_ns, before.st_mtime_ns))
    host.clients["a"]["backing"] = disk.rename(host.folder / "renamed.raw")
    host.start()
    assert host.read("a", len(DATA), 3 * MIB) == DATA


@pytest.mark.parametrize("io", ["io_uring", "threads"])
@pytest.mark.parametrize("size", [512, 4097, MIB + 513])
def test_administration_beside_a_guest_and_a_crash_are_no_change(host, size, io):
    disk, data = host.add("a", size, write_policy="wb", release_after="never"), noise(size)
    host.cache["io"] = io
    host.start()
    guest = host.connect("a")
    for act in (lambda: disk.chmod(0o600), lambda: shutil.copy2(disk, host.folder / "copy"),
                lambda: os.link(disk, host.folder / "link"), host.reload,
                lambda: run("tar", "--atime-preserve", "-cf", host.folder / "tar", disk),
                lambda: os.truncate(disk, size + 5000)):
        guest.pwrite(bytes(size), 0)
        host.ctl("drain", "a")
        guest.pwrite(data, 0)
        guest.flush()
        act()
    host.kill()
    host.start()
    assert host.read("a", size + 5000) == data + bytes(5000)
    host.stop()
    assert disk.read_bytes() == data + bytes(5000)


def test_growing_a_disk_under_a_busy_guest_is_no_change(host):
    disk = host.add("a", MIB, write_policy="wt")
    host.start()
    guest = host.connect("a")
    grow = f"for size in $(seq 1025 1400); do truncate -s ${{size}}K {disk}; done"
    grower = host.spawn("sh", "-c", grow)
    while grower.poll() is None:
        guest.pwrite(DATA[:4096], 0)
        guest.flush()
    host.stop()
    assert "another program" not in host.log


def test_a_freeze_fails_if_its_disk_is_written_at_the_last_moment(host):
    disk = host.add("a", write_policy="wb", release_after="never")
    host.start()
    host.write("a", DATA)
    done = host.ctl("freeze", "a", "--", "dd", "if=/dev/zero", f"of={disk}", "count=1",
                    "conv=notrunc", status=1)
    assert "another program" in done.stderr
