"""What operators get wrong, and the ways out."""
import json
import os
import shutil

import pytest

from harness import DAEMON, MIB, noise, run, wait_for

DATA = noise(MIB)


def test_two_daemons_on_one_cache_or_one_disk(host):
    disk = host.add("a", release_after="never")
    host.start()
    assert "already running" in host.refusal()
    other = ("--run-dir", host.folder / "other", "--size", "8M")
    assert "in use" in run(DAEMON, "--cache", host.cache_file, *other, host.disk("b"),
                           status=1).stderr
    assert "locked" in run(DAEMON, "--cache", host.folder / "c2", *other, disk, status=1).stderr
    assert "lock" in run("qemu-io", "-f", "raw", "-c", "write 0 512", disk, status=1).stderr
    assert "lock" in run("qemu-img", "convert", disk, host.folder / "copy", status=1).stderr


def test_a_disk_that_qemu_has_open(host):
    disk, ready = host.add("a"), host.folder / "q.pid"
    host.spawn("qemu-nbd", "-f", "raw", "-k", host.folder / "q.sock", f"--pid-file={ready}", disk)
    wait_for(ready.exists)
    assert "locked by qemu" in host.refusal()


def test_one_disk_under_two_names(host):
    os.link(host.add("a"), host.folder / "b.raw")
    host.clients["b"] = {"backing": "b.raw"}
    assert "same backing disk" in host.refusal()


@pytest.mark.parametrize("content", ["ext4", "qcow2", "other data"])
def test_a_cache_path_that_holds_something_else(host, content):
    host.add("a")
    host.cache_file.write_bytes(bytes(9 * MIB) + b"precious")
    if content == "ext4":
        run("mkfs.ext4", "-qF", host.cache_file)
    if content == "qcow2":
        run("qemu-img", "create", "-f", "qcow2", host.cache_file, "1G")
    before = host.cache_file.read_bytes()
    complaint = host.refusal()
    assert content in complaint and "--force-format" in complaint
    assert host.cache_file.read_bytes() == before
    host.start("--force-format")
    assert host.status("a")["state"] == "online"


def test_qcow2_as_raw_backing_unless_the_guest_wrote_it(host):
    disk = host.add("a")
    host.start()
    host.connect("a").pwrite(b"QFI\xfb", 0)
    host.stop()
    host.start()
    host.stop()
    disk.unlink()
    run("qemu-img", "create", "-f", "qcow2", disk, "1G")
    assert "qemu-img convert" in host.refusal()


def replace(disk):
    shutil.copyfile(disk, disk.with_suffix(".new"))
    disk.with_suffix(".new").rename(disk)


def change(disk):
    with open(disk, "r+b") as image:
        image.seek(3 * MIB + 1)
        image.write(b"changed")


@pytest.mark.parametrize("mistake, message", [
    (replace, "replaced"), (change, "changed"),
    (lambda disk: os.truncate(disk, 16 * MIB), "from 33554432 bytes (32.0M) to 16777216"),
])
def test_dirty_data_goes_to_no_other_disk_without_force(host, mistake, message):
    disk = host.add("a")
    host.leave_dirty("a", DATA)
    mistake(disk)
    assert message in host.refusal() and message in host.ctl("recover", status=1).stderr
    assert disk.read_bytes()[:MIB] == bytes(MIB)
    host.ctl("recover", "--force", "a")
    assert disk.read_bytes()[:MIB] == DATA


def test_a_disk_that_was_renamed_and_grown_keeps_its_dirty_data(host):
    disk = host.add("a")
    host.leave_dirty("a", DATA)
    host.clients["a"]["backing"] = moved = disk.rename(host.folder / "moved.raw")
    os.truncate(moved, 64 * MIB)
    host.start()
    handle = host.connect("a")
    assert handle.get_size() == 64 * MIB and handle.pread(MIB, 0) == DATA


@pytest.mark.parametrize("remote", [False, True])
def test_a_change_while_stopped_is_seen_even_with_the_time_put_back(host, remote):
    disk = host.add("a")
    if remote:
        host.clients["a"]["backing"] = host.server("s", "file", disk)[1]
    host.start()
    host.connect("a").pread(4 * MIB, 0)
    host.stop()
    before = disk.stat()
    change(disk)
    os.utime(disk, ns=(before.st_atime_ns, before.st_mtime_ns))
    host.start()
    assert host.connect("a").pread(7, 3 * MIB + 1) == b"changed"


def test_an_exclusive_remote_disk_starts_warm(host):
    host.clients["a"] = {"backing": host.server("s", "memory", "8M")[1], "exclusive": True}
    for hits in (0, 256):
        host.start()
        host.connect("a").pread(MIB, 0)
        assert host.status("a")["read_hit_blocks"] == hits
        host.stop()


def test_a_client_dropped_renamed_or_reused_while_dirty(host):
    disk = host.add("a")
    host.leave_dirty("a", DATA, crash=True)
    other = host.disk("other")
    host.clients = {"b": {"backing": other}, "renamed": {"backing": disk}}
    host.start()
    assert host.status("a")["state"] == "orphaned"
    assert 'under the name "a"' in host.status("renamed")["error"]
    assert "stays in the cache" in host.stop(status=1).stderr
    host.clients = {"a": {"backing": other}}
    assert "another disk" in host.refusal()
    assert json.loads(host.ctl("check", "--json").stdout)["clients"][0]["dirty_bytes"] == MIB
    assert "another disk" in host.ctl("recover", status=1).stderr
    assert disk.read_bytes()[:MIB] == bytes(MIB)
    host.clients = {"b": {"backing": other}}
    host.write_config()
    host.ctl("recover")
    assert disk.read_bytes()[:MIB] == DATA and other.read_bytes()[:MIB] == bytes(MIB)


@pytest.mark.parametrize("remote", [False, True])
def test_a_cache_lost_while_dirty(host, remote):
    disk = host.add("a")
    if remote:
        host.clients["a"]["backing"] = host.server("s", "file", disk)[1]
    host.leave_dirty("a", DATA, crash=True)
    host.cache_file.unlink()
    for _ in range(2):
        assert "recover --discard a" in host.refusal()
    host.ctl("recover", "--discard", "a")
    host.start()
    host.stop()
    host.cache_file.unlink()
    host.start()
    assert host.status("a")["state"] == "online"


def test_discarding_takes_a_name_and_a_client_that_is_not_served(host):
    host.add("a")
    host.leave_dirty("a", DATA)
    host.ctl("recover", "--discard", status=2)
    host.ctl("recover", "--discard", "b", status=1)
    host.start()
    assert "in use" in host.ctl("recover", "--discard", "a", status=1).stderr
    host.stop("--keep-dirty")
    assert "discarded 1.0M" in host.ctl("recover", "--discard", "a").stdout
    host.start()
    assert host.connect("a").pread(MIB, 0) == bytes(MIB)


def test_removing_a_client_that_cannot_be_drained_is_reported(host):
    disk = host.add("a")
    host.add("b")
    host.leave_dirty("a", DATA)
    disk.unlink()
    host.start()
    del host.clients["a"]
    assert "could not be drained" in host.reload(status=1).stderr
    assert host.status("a")["dirty_bytes"] == MIB


def test_every_verb_suggests_the_client_that_was_meant(host):
    host.add("web-vda")
    host.start()
    for verb, *rest in [["status"], ["release"], ["drain"], ["remove"], ["resize", "+1M"],
                        ["freeze", "--", "true"]]:
        for typed in ["web", "wbe-vda"]:
            assert f'there is no client "{typed}"; did you mean "web-vda"?' in host.ctl(
                verb, typed, *rest, status=1).stderr
        assert "lists the clients" in host.ctl(verb, "database", *rest, status=1).stderr


@pytest.mark.parametrize("line, hint", [('{ name = "a"; backing = "a.raw"; }', "clients = ("),
                                        ("clients = ( );", "only once"),
                                        ('cache = { ram = "4G"; };', "inside its group")])
def test_a_pasted_piece_of_config_gets_a_hint(host, line, hint):
    host.write_config()
    host.config.write_text(f"{host.config.read_text()}{line}\n")
    assert hint in run(DAEMON, "-c", host.config, "--check", status=1).stderr


def test_slips_of_add_are_named_and_create_nothing(host):
    host.start()
    image = host.folder / "new.qcow2"
    assert "--format qcow2" in host.ctl("add", "a", image, "--size", "1M", status=2).stderr
    assert "the first word" in host.ctl("add", image, "a", "--size", "1M", status=2).stderr
    assert not image.exists()
    shutil.copy(host.cache_file, host.folder / "old.img")
    assert "swapped" in host.ctl("add", "a", host.folder / "old.img", status=1).stderr


def test_force_is_offered_for_an_outdated_cache_only_with_a_warning(host):
    host.add("a", write_policy="wb")
    host.leave_dirty("a", DATA)
    shutil.copy(host.cache_file, host.folder / "old.img")
    host.start()
    host.write("a", b"newer")
    host.stop()
    shutil.copy(host.folder / "old.img", host.cache_file)
    assert "older data over the disk's newer data" in host.refusal()


def test_a_question_in_an_error_gets_no_full_stop(host):
    host.start()
    host.config.write_text(host.config.read_text() + "metrcs = { };\n")
    assert '"metrics"? The old daemon' in host.ctl("restart", status=1).stderr
