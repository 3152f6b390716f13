"""The commands of docs/vms.md that need no guest, as they are written."""
import re

from harness import MIB, ROOT, noise, run
from howto import blocks, shell

PAGE = "docs/vms.md"


def test_clones_share_one_cached_base(host):
    base = host.folder / "base.qcow2"
    run("qemu-img", "convert", "-O", "qcow2", host.disk("golden", 4 * MIB, noise(4 * MIB)), base)
    before = base.read_bytes()
    host.start()
    shell(host, blocks(PAGE, "Many clones of one image")[0],
          {"/hdd/": "./", "/run/nbdcache/": f"{host.folder}/run/", "libvirt-qemu": base.owner()})
    clones = sorted(host.folder.glob("clone*.qcow2"))
    assert len(clones) == 3
    for number, clone in enumerate(clones, 1):
        run("qemu-io", "-f", "qcow2", "-c", f"write -P {number} 0 64k", clone)
    disk_reads = []
    for number, clone in enumerate(clones, 1):
        run("qemu-img", "convert", "-f", "qcow2", clone, host.folder / "flat")
        expected = bytes([number]) * 65536 + noise(4 * MIB)[65536:]
        assert (host.folder / "flat").read_bytes() == expected
        disk_reads.append(host.status("base")["backing_read_bytes"])
    assert disk_reads[0] == disk_reads[-1] > 0
    assert host.status("base")["used_bytes"] <= 4 * MIB and base.read_bytes() == before
    host.ctl("remove", "base")
    rebase = re.search(r"`(qemu-img rebase .*?)`", (ROOT / PAGE).read_text())[1]
    shell(host, rebase, {"/hdd/": "./"})
    run("qemu-io", "-f", "qcow2", "-c", "read -P 1 0 64k", "-c", "read 1M 1M", clones[0])


def test_disks_are_added_grown_and_removed(host):
    image = host.folder / "web.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, "1G")
    host.start()
    add, remove = blocks(PAGE, "Adding and removing a disk")
    shell(host, add, {"/hdd/": "./", "libvirt-qemu": image.owner()})
    shell(host, blocks(PAGE, "Growing a disk")[0])
    guests = [host.connect(name) for name in ("web", "db")]
    assert [guest.get_size() for guest in guests] == [11 << 30, 20 << 30]
    shell(host, remove, status=1)
    shell(host, remove, {"remove": "remove --force"})
    assert (host.folder / "db.raw").stat().st_size == 20 << 30
