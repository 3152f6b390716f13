"""The commands of docs/backup.md, as they are written."""
import pytest

from harness import KIB, MIB, noise
from howto import blocks, shell

PAGE = "docs/backup.md"
SIZE = 256 * KIB
OLD, NEW = noise(SIZE, 1), noise(SIZE, 2)


@pytest.fixture
def paths(host):
    for name in ("web", "db"):
        host.add(name, 4 * MIB, write_policy="wb")
    for folder in ("backup", "new"):
        (host.folder / folder).mkdir()
    host.start()
    return {"/hdd/": "./", "/ssd/nbdcache.img": host.cache_file, "/backup/": "backup/",
            "/new/": "new/"}


def write(host, name, data):
    """Gives the guest, which is still connected."""
    guest = host.connect(name)
    guest.pwrite(data, 0)
    guest.flush()
    assert host.status(name)["dirty_bytes"] > 0
    return guest


def start_of(path):
    return path.read_bytes()[:SIZE]


def test_a_stopped_guest_is_backed_up_and_restored(host, paths):
    write(host, "web", OLD).shutdown()
    shell(host, blocks(PAGE, "Backing up a stopped guest")[0], paths)
    assert start_of(host.folder / "backup/web.raw") == OLD
    write(host, "web", NEW).shutdown()
    shell(host, blocks(PAGE, "Restoring")[0], paths)
    assert host.connect("web").pread(SIZE, 0) == OLD
    host.stop()
    assert start_of(host.folder / "web.raw") == OLD


def test_running_guests_are_backed_up(host, paths):
    web, db = write(host, "web", OLD), write(host, "db", NEW)
    shell(host, blocks(PAGE, "Backing up running guests")[0], paths)
    assert start_of(host.folder / "backup/web.raw") == web.pread(SIZE, 0) == OLD
    assert start_of(host.folder / "backup/db.raw") == db.pread(SIZE, 0) == NEW


def test_a_running_guest_is_cloned(host, paths):
    copy, add = blocks(PAGE, "Cloning")
    web = write(host, "web", OLD)
    shell(host, copy, paths)
    shell(host, add, paths)
    clone = host.connect("web2")
    assert clone.pread(SIZE, 0) == OLD
    clone.pwrite(NEW, 0)
    assert web.pread(SIZE, 0) == OLD
    host.stop()
    assert start_of(host.folder / "web.raw") == OLD and start_of(host.folder / "web2.raw") == NEW


def test_a_cache_moves_together_with_its_disk(host, other_host, paths):
    leave, arrive = blocks(PAGE, "Moving disks")
    guest = write(host, "web", NEW)
    shell(host, leave, {**paths, "/new/": other_host.folder})
    del guest
    assert start_of(other_host.folder / "web.raw") == bytes(SIZE)
    other_host.clients["web"] = host.clients["web"]
    other_host.write_config()
    shell(other_host, arrive)
    other_host.start()
    assert other_host.connect("web").pread(SIZE, 0) == NEW
    other_host.stop()
    assert start_of(other_host.folder / "web.raw") == NEW
    assert start_of(host.folder / "web.raw") == bytes(SIZE)
