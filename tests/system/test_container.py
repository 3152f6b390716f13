"""Volumes through nbdfuse and a loop device, with SQLite in namespaces of its own."""
import os
import subprocess

import pytest

from harness import BUILD, MIB, run, wait_for
from howto import blocks, shell

INSERT = "insert into t values (randomblob(9000));\n"


@pytest.fixture
def volume(host, root, request):
    if not os.path.exists("/dev/fuse") or not os.path.exists("/dev/loop-control"):
        pytest.skip("it needs /dev/fuse and loop devices")
    host.defaults["frontend"] = getattr(request, "param", "nbdkit")
    host.add("db", 128 * MIB, write_policy="wb")
    host.start(prefix=[BUILD / "tests/e2e/without-uring"])
    folder = host.folder / "my-volume"
    yield folder
    for _ in range(2):
        subprocess.run(["umount", "--lazy", folder], capture_output=True, check=False)


def in_container(volume, *command):
    """The volume is its /mnt."""
    return ["unshare", "--mount", "--pid", "--net", "--ipc", "--kill-child", "sh", "-c",
            'mount --bind "$0" /mnt && exec "$@"', volume, *command]


@pytest.mark.parametrize("volume", ["nbdkit", "direct"], indirect=True)
def test_sqlite_in_a_container_across_a_killed_daemon(host, volume):
    mount, unmount = blocks("docs/containers.md", "Mounting by hand")
    shell(host, mount, {"/srv/db": volume})
    assert host.status()["io"] == "threads"
    before = host.status("db")["flush_requests"]
    run(*in_container(volume, "dd", "if=/dev/urandom", "of=/mnt/f", "count=8", "conv=fsync"))
    assert host.status("db")["flush_requests"] > before

    sqlite = host.spawn(*in_container(volume, "sqlite3", "-bail", "/mnt/db"), stdin=subprocess.PIPE,
                        text=True)
    sqlite.stdin.write("create table t (x);\n")
    for _ in range(3):
        before = host.status("db")["flush_requests"]
        sqlite.stdin.write(INSERT * 200)
        sqlite.stdin.flush()
        wait_for(lambda: host.status("db")["flush_requests"] > before + 200)
        host.kill()
        host.start(prefix=[BUILD / "tests/e2e/without-uring"])
    assert "stop what uses it" in shell(host, unmount, {"/srv/db": volume}, status=1).stderr
    sqlite.stdin.write(".quit\n")
    sqlite.stdin.flush()
    assert sqlite.wait() == 0
    shell(host, unmount, {"/srv/db": volume})
    assert not os.path.ismount(volume) and not list(volume.iterdir())

    shell(host, mount, {"/srv/db": volume})
    assert (volume / "f").stat().st_size == 4096
    shell(host, unmount, {"/srv/db": volume})
    host.stop()
    run("e2fsck", "-fn", host.folder / "db.raw")
    run("debugfs", "-R", f"dump /db {host.folder}/db", host.folder / "db.raw")
    assert run("sqlite3", host.folder / "db",
               "pragma integrity_check; select count(*) from t").stdout.split() == ["ok", "600"]


def test_mistakes_with_a_volume_harm_nothing(host, volume):
    def refusal(*words):
        return host.ctl(*words, status=1).stderr
    assert "No such file" in refusal("mount", "db", volume)
    volume.mkdir()
    assert "--mkfs" in refusal("mount", "db", volume) and not os.path.ismount(volume)
    assert "no client" in refusal("mount", "bd", volume)
    assert "no volume" in refusal("unmount", volume)
    handle = host.connect("db")
    assert "in use" in refusal("mount", "--mkfs", "db", volume)
    handle.shutdown()
    wait_for(lambda: host.status("db")["connections"] == 0)
    host.ctl("mount", "--mkfs", "db", volume)
    assert "already" in refusal("mount", "db", volume)
    host.kill()
    host.start()
    (host.folder / "second").mkdir()
    assert "db is mounted already" in refusal("mount", "db", host.folder / "second")
    host.ctl("unmount", volume)

    host.stop()
    host.clients["db"]["read_only"] = True
    host.start()
    host.ctl("mount", "db", volume)
    assert os.statvfs(volume).f_flag & os.ST_RDONLY
    host.ctl("unmount", volume)


def test_a_disk_that_cannot_be_read_is_not_taken_for_empty(host, volume):
    disk, trigger = host.disk("full", 16 * MIB), host.folder / "fail"
    run("mkfs.ext4", "-q", "-F", disk)
    before = disk.read_bytes()
    _, uri = host.server("s", "--filter=error", "file", disk, "error-pread-rate=1",
                         f"error-pread-file={trigger}")
    host.stop()
    host.clients["db"]["backing"] = uri
    host.start()
    volume.mkdir()
    trigger.touch()
    refusal = host.ctl("mount", "--mkfs", "db", volume, status=1).stderr
    trigger.unlink()
    host.stop()
    assert disk.read_bytes() == before
    assert "cannot read" in refusal and not os.path.ismount(volume)


@pytest.mark.parametrize("damage", ["superblock", "start"])
def test_a_damaged_file_system_is_not_taken_for_empty(host, volume, damage):
    host.stop()
    disk = host.folder / "db.raw"
    run("mkfs.ext4", "-q", "-F", disk)
    with disk.open("r+b") as image:
        image.write(bytes(4096 if damage == "superblock" else 16 * MIB))
        image.seek(-4, os.SEEK_END)
        image.write(b"data")
    before = disk.read_bytes()
    host.start()
    volume.mkdir()
    refusal = host.ctl("mount", "--mkfs", "db", volume, status=1).stderr
    host.stop()
    assert disk.read_bytes() == before
    assert "holds data" in refusal and not os.path.ismount(volume)


def test_unmount_leaves_other_mounts_alone(host, small_file_system):
    folder = small_file_system("tmpfs", "1M")
    assert "no volume" in host.ctl("unmount", folder, status=1).stderr and os.path.ismount(folder)
