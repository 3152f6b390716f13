"""A qcow2 image is served as it is, by a qemu-nbd that the daemon starts and ends."""
import contextlib
import json
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import nbd
import pytest

from harness import CTL, DAEMON, KIB, MIB, is_gone, noise, run, suspend, wait_for

SIZE = 32 * MIB


def image(host, name="a", *options, file=None, **settings):
    path = host.folder / (file or f"{name}.qcow2")
    run("qemu-img", "create", "-f", "qcow2", *options, path, SIZE)
    host.clients[name] = {"backing": path, "format": "qcow2", "release_after": "100ms", **settings}
    return path


def base_image(host, byte=0x11):
    path = host.folder / "base.qcow2"
    run("qemu-img", "create", "-f", "qcow2", path, SIZE)
    fill(path, byte)
    return path


def fill(path, byte, length="1M"):
    run("qemu-io", "-f", "qcow2", "-c", f"write -P {byte} 0 {length}", path)


def contents(path, *options):
    """It also checks the image, and that nobody has it locked."""
    run("qemu-img", "check", path)
    run("qemu-img", "convert", "-f", "qcow2", "-O", "raw", *options, path, path.parent / "flat")
    return (path.parent / "flat").read_bytes()


def servers_of(path):
    found = []
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            words = entry.read_bytes().split(b"\0")
        except OSError:
            continue
        if words[0].endswith(b"qemu-nbd") and any(bytes(path.parent) in word for word in words):
            found.append(int(entry.parent.name))
    return found


def kill_server(path):
    [pid] = servers_of(path)
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: is_gone(pid))


def hits_of_a_read(host, length):
    before = host.status("a")["read_hit_blocks"]
    host.read("a", length)
    return (host.status("a")["read_hit_blocks"] - before) * 4 * KIB


def test_chain_and_snapshots_stay_whole(host):
    base = base_image(host)
    before = base.read_bytes()
    path = image(host, "a", "-b", base.name, "-F", "qcow2", "-o", "lazy_refcounts=on",
                 file="a, b:c.qcow2")
    fill(path, 0x22, "4k")
    run("qemu-img", "snapshot", "-c", "early", path)
    host.start()
    old = b"\x22" * 4096 + b"\x11" * (MIB - 4096)
    guest = host.connect("a")
    assert guest.get_size() == SIZE and guest.pread(MIB, 0) == old
    assert host.status("a")["format"] == "qcow2"
    guest.pwrite(noise(70000), 1000)
    guest.zero(8192, 512 * KIB)
    run("qemu-img", "check", path, status=1)
    guest.shutdown()
    host.await_release("a")
    assert not servers_of(path) and base.read_bytes() == before
    new = old[:1000] + noise(70000) + old[71000:512 * KIB] + bytes(8192) + old[520 * KIB:]
    assert contents(path)[:MIB] == new
    assert contents(path, "-l", "snapshot.name=early")[:MIB] == old


@pytest.mark.parametrize("has_bitmap", [False, True])
def test_it_stays_warm_across_releases_and_restarts(host, has_bitmap):
    path = image(host)
    if has_bitmap:
        run("qemu-img", "bitmap", "--add", path, "backup")
    host.start()
    host.write("a", noise(MIB))
    host.await_release("a")
    assert hits_of_a_read(host, MIB) == MIB
    guest = host.connect("a")
    guest.pwrite(noise(MIB, 1), 0)
    host.ctl("drain")
    guest.pwrite(noise(4096, 2), 0)
    host.ctl("restart")
    assert guest.pread(8192, 0) == noise(4096, 2) + noise(MIB, 1)[4096:8192]
    host.stop()
    host.start()
    assert hits_of_a_read(host, MIB) == MIB and "cold" not in host.log
    host.stop()
    assert contents(path)[:8192] == noise(4096, 2) + noise(MIB, 1)[4096:8192]
    facts = json.loads(run("qemu-img", "info", "--output=json", path).stdout)
    bitmaps = facts["format-specific"]["data"].get("bitmaps", [])
    assert [bitmap["flags"] for bitmap in bitmaps] == [["auto"]] * has_bitmap


def revert(path, base):
    run("qemu-img", "snapshot", "-a", "early", path)


def rewrite_base(path, base):
    run("qemu-io", "-f", "qcow2", "-c", "write -P 0x33 36k 4k", base)


def put_older_base_in_place(path, base):
    shutil.copy2(base, base.with_name("other"))
    rewrite_base(path, base.with_name("other"))
    shutil.copystat(base, base.with_name("other"))
    base.with_name("other").rename(base)


@pytest.mark.parametrize("change", [revert, rewrite_base, put_older_base_in_place])
@pytest.mark.parametrize("is_dirty", [False, True])
def test_a_change_to_any_of_its_files_is_seen(host, change, is_dirty):
    base = base_image(host)
    path = image(host, "a", "-b", base, "-F", "qcow2", release_after="never")
    run("qemu-img", "snapshot", "-c", "early", path)
    run("qemu-io", "-f", "qcow2", "-c", "write -P 0x44 300k 4k", path)
    host.start()
    host.read("a", MIB)
    host.write("a", noise(4096), 2 * MIB)
    host.stop(*["--keep-dirty"] * is_dirty)
    change(path, base)
    expected = contents(path)
    if is_dirty:
        assert "recover --force a" in host.refusal()
        assert contents(path) == expected
    else:
        host.start()
        assert host.read("a", 4 * MIB) == expected[:4 * MIB]


@pytest.mark.parametrize("policy", ["wb", "wt", "ro"])
@pytest.mark.parametrize("victims", ["server", "daemon", "both"])
def test_no_answered_write_is_lost_by_a_kill(host, policy, victims):
    path = image(host, write_policy=policy, release_after="never")
    host.start()
    guest = host.connect("a")
    places = range(0, SIZE, 3 * MIB)
    for place in places:
        guest.pwrite(noise(4096, place), place)
    if victims == "both":
        suspend(host.daemon.pid)
    if victims != "daemon":
        kill_server(path)
    if victims != "server":
        host.kill()
        host.start()
    guest.pwrite(b"later", 5000)
    guest.flush()
    assert all(guest.pread(4096, place) == noise(4096, place) for place in places)
    host.stop()
    disk = contents(path)
    assert all(disk[place:place + 4096] == noise(4096, place) for place in places)
    assert disk[5000:5005] == b"later" and not servers_of(path)


def test_servers_that_die_under_load_cost_no_write(host):
    path = image(host, write_policy="wt", release_after="never")
    host.start()
    guest = host.connect("a")
    guest.pwrite(b"first", SIZE - 5)
    for turn in range(3):
        cookies = [guest.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(noise(64 * KIB, i))),
                                    i * 256 * KIB) for i in range(32 * turn, 32 * turn + 32)]
        guest.poll(-1)
        kill_server(path)
        while guest.aio_in_flight():
            guest.poll(-1)
        assert all(guest.aio_command_completed(cookie) for cookie in cookies)
        guest.pwrite(b"again", SIZE - 5)
    host.stop()
    run("qemu-img", "check", "-r", "leaks", path)
    disk = contents(path)
    assert all(disk[i * 256 * KIB:][:64 * KIB] == noise(64 * KIB, i) for i in range(96))


def test_a_server_that_hangs_is_replaced(host):
    path = image(host, write_policy="wt", timeout="1s", release_after="never")
    host.start()
    guest = host.connect("a")
    guest.pwrite(b"first", 0)
    [pid] = servers_of(path)
    suspend(pid)
    with pytest.raises(nbd.Error):
        guest.pwrite(b"never", MIB)
    guest.pwrite(b"later", 2 * MIB)
    assert is_gone(pid)
    host.stop()
    assert contents(path)[::MIB][:3] == b"f\0l"


def test_a_frozen_image_is_complete(host):
    path = image(host, "a", "-o", "lazy_refcounts=on")
    host.start()
    guest = host.connect("a")
    guest.pwrite(noise(MIB), MIB)
    host.ctl("freeze", "a", "--", "sh", "-ec", 'qemu-img check "$0"; cp "$0" "$0.copy"', path)
    guest.pwrite(noise(MIB, 1), MIB)
    assert contents(Path(f"{path}.copy"))[MIB:2 * MIB] == noise(MIB)
    host.stop()
    assert contents(path)[MIB:2 * MIB] == noise(MIB, 1)


def test_a_write_by_another_program_stops_the_write_back(host):
    path = image(host)
    host.start()
    guest = host.connect("a")
    guest.pwrite(noise(4096), 0)
    with open(path, "r+b") as file:
        file.write(path.read_bytes()[:4])
    wait_for(lambda: "changed by another program" in host.log)
    host.ctl("drain", status=1)
    assert host.status("a")["dirty_bytes"] == 4096


def test_recover_needs_no_config_to_know_the_format(host):
    path = image(host, release_after="never")
    host.leave_dirty("a", noise(MIB), crash=True)
    run(CTL, "recover", "--cache", host.cache_file, "--run-dir", host.folder / "run")
    assert contents(path)[:MIB] == noise(MIB)


def test_dirty_data_never_goes_to_the_file_in_another_format(host):
    path = image(host, release_after="never")
    host.leave_dirty("a", noise(4096))
    host.clients["a"]["format"] = "raw"
    assert 'Set format = "qcow2" again' in host.refusal()
    assert "would destroy" in host.ctl("recover", "--force", "a", status=1).stderr
    host.clients["a"]["format"] = "qcow2"
    host.start()
    host.stop()
    assert contents(path)[:4096] == noise(4096)
    del host.clients["a"]["format"]
    assert "is a qcow2 file" in host.refusal()


def test_a_connected_guest_keeps_its_format(host):
    image(host)
    host.start()
    guest = host.connect("a")
    host.clients["a"]["format"] = "raw"
    assert "format" in host.reload(status=1).stderr
    assert guest.pread(4, 0) == bytes(4)


def test_images_that_cannot_be_served_are_named(host):
    path = image(host, "a", "-u", "-b", "nbd+unix:///?socket=nowhere", "-F", "raw")
    assert "not a local file" in host.refusal()
    image(host, "a", "-u", "-b", "gone.qcow2", "-F", "qcow2")
    assert "gone.qcow2" in host.refusal()
    image(host, "a", "-o", f"data_file={host.folder}/data")
    assert "keeps its data in another file" in host.refusal()
    path.write_bytes(noise(MIB))
    assert "not in qcow2 format" in host.refusal() and path.read_bytes() == noise(MIB)
    host.clients["a"]["backing"] = "nbd+unix:///?socket=nowhere"
    assert "must be a file or a device" in host.refusal()


def test_without_qemus_tools_the_error_says_what_to_install(host):
    image(host)
    (host.folder / "bin").mkdir()
    (host.folder / "bin/nbdkit").symlink_to(shutil.which("nbdkit"))
    assert "qemu-utils" in host.refusal(prefix=("env", f"PATH={host.folder}/bin"))


def test_the_form_without_a_config(host):
    path = image(host)
    host.launch(DAEMON, "--cache", host.cache_file, "--size", "16M", "--format", "qcow2",
                "--run-dir", host.folder / "run", path, stdin=subprocess.DEVNULL)
    wait_for(lambda: "is online" in host.log)
    host.write("a", noise(4096))
    host.daemon.terminate()
    assert host.daemon.wait() == 0 and contents(path)[:4096] == noise(4096)


def write_until_full(guest):
    """Gives the places whose writes were answered."""
    places, answered = range(0, SIZE // 2, 256 * KIB), []
    for place in places:
        with contextlib.suppress(nbd.Error):
            guest.pwrite(noise(4096, place), place)
            answered.append(place)
    assert 0 < len(answered) < len(places)
    return answered


def test_a_full_file_system_is_not_taken_for_another_writer(host, small_file_system):
    folder = small_file_system("tmpfs", "8M")
    path = image(host, file=folder / "a.qcow2", write_policy="wt")
    (folder / "filler").write_bytes(noise(6 * MIB))
    host.start()
    guest = host.connect("a")
    answered = write_until_full(guest)
    # Whatever qemu writes from now on gives the file another time.
    wait_for(lambda: time.time() > path.stat().st_mtime + 0.05)
    modified = path.stat().st_mtime_ns
    guest.flush()
    guest.shutdown()
    host.await_release("a")
    assert path.stat().st_mtime_ns == modified and "another program" not in host.log
    (folder / "filler").unlink()
    host.write("a", b"later", SIZE - 5)
    host.stop()
    path = Path(shutil.move(path, host.folder))
    disk = contents(path)
    assert all(disk[place:place + 4096] == noise(4096, place) for place in answered)
    assert disk[-5:] == b"later"


def test_a_server_that_cannot_save_its_metadata_is_replaced(host):
    path = image(host, write_policy="wt", release_after="never")
    host.start()
    guest = host.connect("a")
    guest.pwrite(b"first", 0)
    [pid] = servers_of(path)
    # From now on, each of its writes fails.
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, 0))
    with pytest.raises(nbd.Error):
        guest.pwrite(b"never", MIB)
    wait_for(lambda: is_gone(pid))
    guest.pwrite(b"later", 2 * MIB)
    guest.flush()
    host.stop()
    assert contents(path)[::MIB][:3] == b"f\0l" and "another program" not in host.log


def test_a_change_to_a_base_on_a_block_device_is_seen(host, loop_device):
    base = loop_device(host.disk("base", SIZE, noise(MIB)))
    image(host, "a", "-b", base, "-F", "raw")
    host.start()
    host.write("a", noise(4096), 2 * MIB)
    host.read("a", MIB)
    host.await_release("a")
    assert hits_of_a_read(host, MIB) == MIB
    host.await_release("a")
    run("qemu-io", "-f", "raw", "-c", "write -P 0x33 300k 4k", base)
    assert host.read("a", MIB)[300 * KIB:304 * KIB] == b"\x33" * 4096


def test_it_needs_no_room_in_the_folder_for_temporary_files(host, small_file_system):
    folder = small_file_system("tmpfs", "1M,nr_inodes=1")
    path = image(host)
    host.start(prefix=("env", f"TMPDIR={folder}"))
    host.write("a", noise(4096))
    host.stop()
    assert contents(path)[:4096] == noise(4096)


def test_a_chain_in_a_folder_whose_name_is_not_utf8(host):
    folder = host.folder / os.fsdecode(b"caf\xe9")
    (folder / "old").mkdir(parents=True)
    base_image(host).rename(folder / "old/base.qcow2")
    image(host, "a", "-b", "base.qcow2", "-F", "qcow2", file=folder / "old/middle.qcow2")
    path = image(host, "a", "-b", "old/middle.qcow2", "-F", "qcow2", file=folder / "a.qcow2")
    log = host.folder / "bytes"
    with open(log, "wb") as file:
        daemon = host.spawn(DAEMON, "--cache", host.cache_file, "--size", "16M", "--format",
                            "qcow2", "--run-dir", host.folder / "run", path.name, cwd=folder,
                            stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    wait_for(lambda: daemon.poll() or b"is online" in log.read_bytes())
    host.write("a", b"new")
    daemon.terminate()
    assert daemon.wait() == 0 and contents(path)[:4] == b"new\x11"


def test_a_server_that_outlives_its_daemon_keeps_the_next_one_out(host):
    path = image(host, write_policy="wt", release_after="never")
    host.start()
    guest = host.connect("a")
    guest.pwrite(b"first", 0)
    [pid] = servers_of(path)
    suspend(pid)
    try:
        host.kill()
        assert "qemu-nbd keeps the lock" in host.refusal() and servers_of(path) == [pid]
    finally:
        os.kill(pid, signal.SIGCONT)
    wait_for(lambda: is_gone(pid))
    host.start()
    assert host.read("a", 5) == b"first"


def test_a_server_that_is_still_starting_dies_with_its_daemon(host):
    path = image(host, write_policy="wt", release_after="never")
    wrapper, started = host.folder / "bin/qemu-nbd", host.folder / "started"
    wrapper.parent.mkdir()
    # The writer stays in the moment of its start in which it is deaf to SIGTERM.
    wrapper.write_text(f"""#!/bin/sh
case "$*" in *--read-only*) exec {shutil.which("qemu-nbd")} "$@" ;; esac
trap '' TERM
echo $$ >{started}
exec sleep 100
""")
    wrapper.chmod(0o755)
    host.start(prefix=("env", f"PATH={wrapper.parent}:{os.environ['PATH']}"))
    guest = host.connect("a")
    write = guest.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(noise(4096))), 0)
    pid = int(wait_for(lambda: started.exists() and started.read_text()))
    host.kill()
    wait_for(lambda: is_gone(pid))
    host.start()
    while not guest.aio_command_completed(write):
        guest.poll(-1)
    host.stop()
    assert contents(path)[:4096] == noise(4096)


def test_the_bitmaps_outlast_a_crash_of_the_daemon(host):
    path = image(host, write_policy="wt", release_after="never")
    run("qemu-img", "bitmap", "--add", path, "backup")
    host.start()
    host.write("a", noise(4096))
    [pid] = servers_of(path)
    host.kill()
    wait_for(lambda: is_gone(pid))
    facts = json.loads(run("qemu-img", "info", "--force-share", "--output=json", path).stdout)
    assert facts["format-specific"]["data"]["bitmaps"][0]["flags"] == ["auto"]
