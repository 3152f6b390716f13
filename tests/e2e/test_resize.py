"""Disks grow by `resize` or by other means, under their guests and with their caches kept."""
import json
import os
import random
import resource
import shutil
import signal
import socket
import subprocess

import nbd
import pytest

from harness import CTL, KIB, MIB, ctl_json, is_gone, noise, run, wait_for

OLD, NEW = 8 * MIB, 20 * MIB
CLEAN, DIRTY = noise(MIB, 1), noise(256 * KIB, 2)
KEPT = {"write_policy": "wb", "release_after": "never"}
frontends = pytest.mark.parametrize("frontend", ["nbdkit", "direct"])
formats = pytest.mark.parametrize("kind", ["raw", "qcow2"])


def add(host, kind="raw", size=OLD, **options):
    disk = host.add("a", size, CLEAN, **{**KEPT, **options})
    if kind == "raw":
        return disk
    image = host.folder / "a.qcow2"
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", disk, image)
    host.clients["a"].update(backing=image, format="qcow2")
    return image


def contents(disk):
    if disk.suffix == ".qcow2":
        run("qemu-img", "check", disk)
        run("qemu-img", "convert", "-O", "raw", disk, disk.with_suffix(".copy"))
        disk = disk.with_suffix(".copy")
    return disk.read_bytes()


def resize(host, *words, status=0):
    return ctl_json("-c", host.config, "resize", "a", *words, status=status)


def read_clean(guest):
    for offset in range(0, len(CLEAN), 64 * KIB):
        assert guest.pread(64 * KIB, offset) == CLEAN[offset:offset + 64 * KIB]


def is_cached(host, guest):
    before = host.status("a")["backing_read_bytes"]
    read_clean(guest)
    return host.status("a")["backing_read_bytes"] == before


def start_warm(host, prefix=()):
    """Gives a guest for which the cache holds CLEAN at 0, and DIRTY at 2 MiB."""
    host.start(prefix=prefix)
    guest = host.connect("a")
    wait_for(lambda: is_cached(host, guest))
    guest.pwrite(DIRTY, 2 * MIB)
    guest.flush()
    return guest


def assert_grown_and_warm(host, size=NEW):
    status = host.status("a")
    assert (status["size_bytes"], status["dirty_bytes"]) == (size, len(DIRTY))
    assert "error" not in status
    guest = host.connect("a")
    assert guest.get_size() == size
    assert is_cached(host, guest)
    assert guest.pread(len(DIRTY), 2 * MIB) == DIRTY
    guest.pwrite(b"end" * 512, size - 1536)
    assert guest.pread(2048, size - 2048) == bytes(512) + b"end" * 512
    guest.shutdown()


@frontends
@formats
def test_a_disk_grows_under_its_guest_and_keeps_its_cache(host, kind, frontend):
    disk = add(host, kind, frontend=frontend)
    guest = start_warm(host)
    assert resize(host, "20M") == {"ok": True, "name": "a", "old_size_bytes": OLD,
                                   "size_bytes": NEW, "connections": 1, "reconnected": False}
    assert_grown_and_warm(host)
    host.ctl("restart")
    assert is_cached(host, guest) and guest.get_size() == OLD
    host.stop()
    assert contents(disk) == (CLEAN + bytes(MIB) + DIRTY).ljust(NEW - 1536, b"\0") + b"end" * 512


@pytest.mark.parametrize("kind, frontend, policy", [
    ("raw", "nbdkit", "wt"), ("raw", "direct", "wb"), ("qcow2", "nbdkit", "wb"),
    ("qcow2", "direct", "wt")])
def test_a_busy_guest_notices_nothing(host, kind, frontend, policy):
    disk = add(host, kind, frontend=frontend, write_policy=policy)
    host.start()
    guest, model, rng = host.connect("a"), bytearray(CLEAN.ljust(OLD, b"\0")), random.Random(1)
    script = 'for i in 1 2 3 4; do "$@" drain & "$@" resize a +1M && wait $! || exit; done'
    grower = host.spawn("sh", "-c", script, "sh", CTL, "-c", host.config, stdout=subprocess.DEVNULL)
    while grower.poll() is None:
        cookies = []
        for offset in rng.sample(range(0, OLD, 8 * KIB), 8):
            model[offset:offset + 5000] = data = rng.randbytes(5000)
            cookies.append(guest.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset))
        while guest.aio_in_flight():
            guest.poll(-1)
        assert all(guest.aio_command_completed(cookie) for cookie in cookies)
    assert grower.returncode == 0
    assert guest.pread(OLD, 0) == model
    host.stop()
    assert contents(disk) == model + bytes(4 * MIB)


@formats
def test_a_released_disk_grows_and_stays_warm(host, kind):
    disk = add(host, kind)
    start_warm(host).shutdown()
    host.ctl("release", "a")
    used = host.status("a")["used_bytes"]
    assert "connected" not in host.ctl("resize", "a", "+12M").stdout
    assert host.status("a")["disk"] == "released"
    assert "does not shrink" in resize(host, "4M", status=1)["error"]
    assert len(contents(disk)) == NEW and host.status("a")["disk"] == "released"
    host.stop()
    host.start()
    assert (host.status("a")["size_bytes"], host.status("a")["used_bytes"]) == (NEW, used)
    assert is_cached(host, host.connect("a"))


@pytest.mark.parametrize("is_dirty", [False, True])
def test_a_short_last_block_goes_on_with_zeroes(host, is_dirty):
    disk = host.add("a", 5000, noise(5000), **KEPT)
    host.start()
    guest = host.connect("a")
    expected = guest.pread(5000, 0)
    if is_dirty:
        guest.pwrite(b"x" * 100, 4900)
        expected = expected[:4900] + b"x" * 100
    resize(host, "20001")
    assert host.read("a", 20001) == expected.ljust(20001, b"\0")
    host.write("a", b"y" * 15001, 5000)
    host.stop()
    assert disk.read_bytes() == expected + b"y" * 15001


def test_a_short_last_block_shows_what_another_program_has_appended(host):
    data = noise(9000)
    disk = host.add("a", 5000, data, **KEPT)
    host.start()
    guest = host.connect("a")
    wait_for(lambda: guest.pread(5000, 0) and host.status("a")["used_bytes"] == 8 * KIB)
    with open(disk, "ab") as stream:
        stream.write(data[5000:])
    host.reload()
    assert host.read("a", 9000) == data


@formats
def test_dirty_data_is_accepted_after_a_kill_in_the_middle(host, kind):
    disk = add(host, kind, frontend="direct")
    guest = start_warm(host)
    for changes in [0, 1, 1, 2, 3, 100]:
        size, times = host.status("a")["size_bytes"], {disk.stat().st_ctime_ns}
        caller = host.spawn(CTL, "-c", host.config, "resize", "a", "+1M",
                            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while len(times) <= changes and caller.poll() is None:
            times.add(disk.stat().st_ctime_ns)
        host.kill()
        was_answered = caller.wait() == 0
        host.start()
        guest = host.connect("a")
        assert guest.get_size() == size + MIB or (guest.get_size() == size and not was_answered)
        assert guest.pread(len(DIRTY), 2 * MIB) == DIRTY
    host.stop()
    assert contents(disk).rstrip(b"\0") == (CLEAN + bytes(MIB) + DIRTY).rstrip(b"\0")


@pytest.mark.parametrize("act, size", [('touch "$IMAGE"', OLD), ('"$REAL" "$@"', NEW)])
def test_a_kill_while_qemu_img_is_at_work_loses_nothing(host, act, size):
    image, tool = add(host, "qcow2"), host.folder / "bin/qemu-img"
    tool.parent.mkdir()
    tool.write_text(f'#!/bin/sh\nIMAGE={image} REAL={shutil.which("qemu-img")}\n'
                    f'[ "$1" = resize ] || exec "$REAL" "$@"\n{act}\nkill -9 $PPID\n')
    tool.chmod(0o755)
    guest = start_warm(host, prefix=("env", f"PATH={tool.parent}:{os.environ['PATH']}"))
    resize(host, "20M", status=1)
    assert host.daemon.wait() == -signal.SIGKILL
    host.start()
    assert guest.pread(len(DIRTY), 2 * MIB) == DIRTY
    assert host.connect("a").get_size() == size
    host.stop()
    assert contents(image) == (CLEAN + bytes(MIB) + DIRTY).ljust(size, b"\0")


def test_an_overlay_keeps_its_snapshot_and_bitmap_and_grows_by_zeroes(host):
    base = host.disk("base", NEW, CLEAN.ljust(OLD, b"\0") + b"hidden")
    image = add(host, "qcow2")
    run("qemu-img", "create", "-f", "qcow2", "-b", base, "-F", "raw", image, OLD)
    run("qemu-img", "snapshot", "-c", "early", image)
    run("qemu-img", "bitmap", "--add", image, "changes")
    guest = start_warm(host)
    resize(host, "20M")
    assert_grown_and_warm(host)
    guest.shutdown()
    host.stop()
    assert contents(image) == (CLEAN + bytes(MIB) + DIRTY).ljust(NEW - 1536, b"\0") + b"end" * 512
    facts = json.loads(run("qemu-img", "info", "--output=json", image).stdout)
    assert [snapshot["name"] for snapshot in facts["snapshots"]] == ["early"]
    assert facts["format-specific"]["data"]["bitmaps"][0]["flags"] == ["auto"]


def test_a_frozen_disk_grows_only_after_the_thaw(host):
    disk = add(host)
    guest = start_warm(host)
    frozen = host.ctl("freeze", "a", "--", CTL, "-c", host.config, "resize", "a", "20M", status=1)
    assert "frozen" in frozen.stderr and disk.stat().st_size == OLD
    assert resize(host, "20M")["size_bytes"] == NEW
    assert is_cached(host, guest)


def test_a_write_by_another_program_is_still_seen_after_a_resize(host):
    disk = add(host)
    guest = start_warm(host)
    resize(host, "20M")
    host.kill()
    del guest
    with open(disk, "r+b") as stream:
        stream.seek(3 * MIB + 8 * KIB)
        stream.write(b"stranger")
    assert "was changed while it was not served" in host.refusal()


def test_what_cannot_be_done_is_refused_and_changes_nothing(host):
    disk = add(host)
    host.add("ro", read_only=True)
    guest = start_warm(host)
    resource.prlimit(host.daemon.pid, resource.RLIMIT_FSIZE, (512 * MIB, 512 * MIB))
    for words, status, text in [
            (["a", "4M"], 1, "qemu would crash"), (["a", "4M", "--force"], 2, "--force"),
            (["a", "1G"], 1, "File too large"), (["a", "+1024T"], 1, "1 PiB"),
            (["a", "2000T"], 2, "1 PiB"), (["a", "big"], 2, "not a size"),
            (["a", "++1M"], 2, "not a size"), (["a", "--", "-1M"], 2, "not a size"),
            (["a"], 2, "usage"), (["ro", "+1M"], 1, "read-only"), (["b", "1G"], 1, "no client")]:
        assert text in host.ctl("resize", *words, status=status).stderr
    assert "already" in host.ctl("resize", "a", "8M").stdout
    guest.shutdown()
    wait_for(lambda: host.status("a")["connections"] == 0)
    assert "truncate" in resize(host, "4M", status=1)["error"]
    assert disk.stat().st_size == OLD
    assert_grown_and_warm(host, OLD)


def test_a_qcow2_image_that_qemu_will_not_grow_is_served_as_before(host):
    image = add(host, "qcow2")
    # With clusters this small, an image has 128 GiB at most.
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", "-o", "cluster_size=512",
        host.folder / "a.raw", image)
    guest = start_warm(host)
    assert "multiple of 512" in resize(host, "+100", status=1)["error"]
    assert "qemu" in resize(host, "1T", status=1)["error"]
    assert is_cached(host, guest) and host.status("a")["size_bytes"] == OLD
    host.kill()
    host.start()
    assert host.read("a", len(DIRTY), 2 * MIB) == DIRTY


def test_a_reload_notices_a_file_that_grew(host):
    disk = add(host)
    guest = start_warm(host)
    os.truncate(disk, NEW)
    host.reload()
    assert_grown_and_warm(host)
    guest.shutdown()
    host.ctl("release", "a")
    os.truncate(disk, 2 * NEW)
    host.reload()
    assert host.status("a")["disk"] == "released"
    assert host.connect("a").get_size() == 2 * NEW


def test_a_reader_gets_the_new_size_and_outlives_a_restart(host):
    disk = add(host, read_only=True)
    host.start()
    guest = host.connect("a")
    wait_for(lambda: is_cached(host, guest))
    os.truncate(disk, NEW)
    host.reload()
    host.ctl("restart")
    assert host.connect("a").get_size() == NEW
    assert is_cached(host, guest)


@frontends
def test_a_new_connection_gets_the_size_that_the_watch_has_seen(host, frontend):
    disk = add(host, frontend=frontend)
    guest = start_warm(host)
    os.truncate(disk, NEW)
    wait_for(lambda: host.connect("a").get_size() == NEW)
    assert_grown_and_warm(host)
    assert is_cached(host, guest)


def test_a_block_device_is_grown_by_its_own_tool(host, loop_device):
    disk = add(host)
    device = host.clients["a"]["backing"] = loop_device(disk)
    guest = start_warm(host)
    assert "lvextend" in resize(host, "+12M", status=1)["error"]
    os.truncate(disk, NEW)
    run("losetup", "--set-capacity", device)
    assert resize(host, "+12M")["size_bytes"] == NEW
    assert_grown_and_warm(host)
    guest.shutdown()
    wait_for(lambda: host.status("a")["connections"] == 0)
    os.truncate(disk, 2 * NEW)
    run("losetup", "--set-capacity", device)
    host.reload()
    assert host.status("a")["size_bytes"] == 2 * NEW
    assert is_cached(host, host.connect("a"))
    host.stop()


def test_a_reload_notices_a_larger_export(host):
    disk = add(host)
    _, host.clients["a"]["backing"] = host.server("s", "file", disk)
    guest = start_warm(host)
    assert "on the server" in resize(host, "20M", status=1)["error"]
    os.truncate(disk, NEW)
    host.reload()
    assert_grown_and_warm(host)
    assert is_cached(host, guest)
    host.stop()
    assert disk.read_bytes().endswith(b"end")


def test_a_server_with_one_connection_may_come_back_larger(host):
    disk, path = add(host), host.folder / "s.sock"

    def serve():
        server = host.spawn("qemu-nbd", "-f", "raw", "-k", path, "--pid-file", f"{path}.pid", disk)
        wait_for(lambda: os.path.exists(f"{path}.pid"))
        return server
    server, host.clients["a"]["backing"] = serve(), f"nbd+unix:///?socket={path}"
    guest = start_warm(host)
    server.terminate()
    server.wait()
    os.truncate(disk, NEW)
    serve()
    host.reload()
    assert_grown_and_warm(host)
    assert is_cached(host, guest)


class Monitor:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        wait_for(lambda: self.socket.connect_ex(str(path)) == 0)
        self.lines = self.socket.makefile()
        self.ask("qmp_capabilities")

    def ask(self, command, **arguments):
        self.socket.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())
        return next(answer for answer in map(json.loads, self.lines)
                    if "return" in answer or "error" in answer)


@frontends
def test_qemu_sees_the_size_after_a_reconnection(host, frontend):
    if not shutil.which("qemu-storage-daemon"):
        pytest.skip("it needs qemu-storage-daemon")
    add(host, frontend=frontend, single_writer=True)
    host.start()
    qemu = host.spawn(
        "qemu-storage-daemon", "--blockdev",
        f"nbd,node-name=d,server.type=unix,server.path={host.socket('a')},reconnect-delay=60",
        "--nbd-server", f"addr.type=unix,addr.path={host.folder}/guest.sock",
        "--chardev", f"socket,id=m,path={host.folder}/qmp.sock,server=on,wait=off",
        "--monitor", "m")
    monitor = Monitor(host.folder / "qmp.sock")
    assert "--reconnect" in host.ctl("resize", "a", "20M").stdout
    assert "Cannot grow" in str(monitor.ask("block_resize", **{"node-name": "d", "size": NEW}))
    monitor.ask("block-export-add", type="nbd", id="e", writable=True, **{"node-name": "d"})
    guest = host.connect(uri=f"nbd+unix:///d?socket={host.folder}/guest.sock")
    guest.pwrite(DIRTY, 2 * MIB)
    caller = host.spawn(CTL, "-c", host.config, "resize", "--reconnect", "a", "20M", "--json",
                        stdout=subprocess.PIPE)
    count = 0
    while caller.poll() is None:
        count += 1
        guest.pwrite(count.to_bytes(512, "big"), 4 * MIB + count % 4096 * 512)
    assert json.load(caller.stdout)["reconnected"]
    assert guest.pread(len(DIRTY), 2 * MIB) == DIRTY
    for number in range(max(1, count - 4095), count + 1):
        assert guest.pread(512, 4 * MIB + number % 4096 * 512) == number.to_bytes(512, "big")
    guest.shutdown()
    monitor.ask("block-export-del", id="e", mode="hard")
    wait_for(lambda: monitor.ask("query-block-exports")["return"] == [])
    assert monitor.ask("block_resize", **{"node-name": "d", "size": NEW}) == {"return": {}}
    assert monitor.ask("query-named-block-nodes")["return"][0]["image"]["virtual-size"] == NEW
    assert not is_gone(qemu.pid)
