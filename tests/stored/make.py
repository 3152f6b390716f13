#!/usr/bin/python3
"""Stores small caches that a release wrote, for tests/e2e/test_stored_caches.py.

As root: NBDCACHE_BUILD=/path/to/the/release/build tests/stored/make.py FOLDER

Each archive holds a cache, its state directory, and its disk as a plain file. Git cannot keep an
inode or a birth time, so the archives of kind "file" also hold the file system that the disk was
in. Those in 0.1.0 were made with commit 3f4159e, and have format version 1. Those in format-2
also include a mirror. Never make a folder's archives again with another build.
"""
import sys
import tempfile
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))

import stored  # noqa: E402
from harness import MIB, Host, run  # noqa: E402
from mounts import mount, unmount  # noqa: E402


def use(host: Host, ending: str) -> None:
    host.start(cwd=host.folder)
    guest = host.connect("a")
    guest.pread(stored.READ_BYTES, stored.READ_OFFSET)
    for data, offset in stored.writes():
        guest.pwrite(data, offset)
    guest.flush()
    assert host.status("a")["dirty_bytes"] > 0
    if ending == "killed":
        host.kill()
    else:
        host.stop(*["--keep-dirty"] * (ending == "dirty"))


def use_server(host: Host, ending: str) -> list[str]:
    host.server("store", "file", host.disk("a", stored.DISK_BYTES, stored.disk_before()))
    use(host, ending)
    return []


def use_file(host: Host, ending: str) -> list[str]:
    image = host.disk("disks", 4 * MIB)
    run("mkfs.ext4", "-q", "-b", "4096", "-I", "256", "-O", "^has_journal", image)
    disk = mount(host, image, host.folder / "disks", "-o", "loop") / "a.raw"
    disk.write_bytes(stored.disk_before())
    use(host, ending)
    host.disk("a", stored.DISK_BYTES, disk.read_bytes())
    unmount(disk.parent)
    return [image.name]


def make(archive: Path, kind: str, ending: str) -> None:
    with tempfile.TemporaryDirectory(prefix="nc") as folder:
        host = Host(Path(folder))
        with host.cleanup:
            host.clients["a"] = stored.client(kind)
            stored.set_devices(host, kind)
            more = (use_file if kind == "file" else use_server)(host, ending)
            more += [device["path"] for device in host.more_devices]
            run("tar", "--create", "--xz", "--numeric-owner", "--file", archive, "cache.img",
                "run/state", "a.raw", *more, cwd=folder)


def main() -> None:
    release = stored.FOLDER / sys.argv[1]
    release.mkdir()
    for kind in [*stored.KINDS, "mirror"]:
        for ending in stored.ENDINGS:
            make(release / f"{kind}-{ending}.tar.xz", kind, ending)


if __name__ == "__main__":
    main()
