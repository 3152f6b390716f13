"""A booted guest under a real libvirtd goes behind the cache, grows, and comes out again."""
import re

import pytest

from guest import Guest
from harness import MIB, run, wait_for
from libvirt_host import QEMU_USER, disk_xml, own_libvirt

# It works until its disk has grown, and then leaves a mark in the new part.
WORK = """
mount -t ext4 /dev/vda /mnt
round=0
until [ $(cat /sys/block/vda/size) = 196608 ]; do
    round=$((round + 1))
    file=$((round % 20))
    head -c 300000 /dev/urandom > /data
    cp /data /mnt/$file
    md5sum < /data > /mnt/$file.sum
    sync
    echo 3 > /proc/sys/vm/drop_caches
    cmp /data /mnt/$file
    echo "ROUND $round."
done
cp /data /mnt/last
echo "SUM $(md5sum < /data)"
echo beyond | dd of=/dev/vda bs=1M seek=95 conv=fsync
umount /mnt
"""
CHECK = """
mount -t ext4 /dev/vda /mnt
for sum in /mnt/*.sum; do md5sum < ${sum%.sum} | cmp - $sum; done
echo "SUM $(md5sum < /mnt/last)"
dd if=/dev/vda bs=1M skip=95 | head -c 7
umount /mnt
"""


@pytest.fixture
def libvirt():
    with own_libvirt() as libvirt:
        yield libvirt


def await_output(guest, text):
    wait_for(lambda: text in guest.output or "Kernel panic" in guest.output, 150)
    assert text in guest.output, guest.output


def await_work(guest):
    await_output(guest, f"ROUND {guest.output.count('ROUND') + 3}.")


def await_power_off(libvirt, guest):
    await_output(guest, "GUEST DONE")
    wait_for(lambda: libvirt.virsh("domstate", "web") == "shut off")
    assert "I/O error" not in guest.output, guest.output
    return re.search(r"SUM (\w+)", guest.output)[1]


@pytest.mark.parametrize("kind", ["qcow2", "raw"])
def test_a_domain_goes_behind_the_cache_and_comes_back(host, libvirt, kind):
    plain, image = host.disk("plain", 64 * MIB), host.folder / "web.img"
    run("mke2fs", "-q", "-t", "ext4", plain)
    run("qemu-img", "convert", "-O", kind, plain, image)
    if kind == "qcow2":
        run("qemu-img", "snapshot", "-c", "before", image)
    guest = Guest(host)
    libvirt.define(
        "web", disk_xml(image, kind=kind),
        f"<serial type='file'><source path='{guest.console}'/></serial>",
        boot=f"<kernel>{next(guest.kernel.glob('boot/vmlinuz-*'))}</kernel>"
             f"<initrd>{host.folder}/initrd</initrd>"
             "<cmdline>console=ttyS0 quiet panic=-1</cmdline>")
    original = libvirt.definition("web")
    host.start()
    host.ctl("attach", "--connect", libvirt.uri, "--write-policy", "wb", "web")
    guest.pack(WORK)
    libvirt.virsh("start", "web")
    await_work(guest)
    assert host.status("web-vda")["write_requests"] > 0

    host.ctl("restart")
    await_work(guest)
    host.kill()
    host.start()
    await_work(guest)
    rounds = guest.output.count("ROUND")
    host.stop()
    host.start()
    # Before libvirt 9.2 a stop pauses the guest, once for each request that finds no connection.
    wait_for(lambda: libvirt.virsh("domstate", "web") == "paused" and libvirt.virsh("resume", "web")
             or f"ROUND {rounds + 4}." in guest.output)
    await_work(guest)

    assert "web sees that size on vda" in host.ctl("resize", "web-vda", "96M").stdout
    written = await_power_off(libvirt, guest)
    host.ctl("detach", "--connect", libvirt.uri, "web")
    assert libvirt.definition("web") == original and host.status()["clients"] == []
    host.kill()
    if kind == "qcow2":
        run("qemu-img", "check", image)
        assert "before" in run("qemu-img", "snapshot", "-l", image).stdout

    guest.console.unlink()
    guest.pack(CHECK)
    libvirt.virsh("start", "web")
    assert await_power_off(libvirt, guest) == written and "beyond" in guest.output
    run("qemu-img", "convert", "-f", kind, "-O", "raw", image, plain)
    run("e2fsck", "-fn", plain)


def test_the_systems_libvirt_with_a_volume_and_a_block_device(host, loop_device):
    host.folder.chmod(0o755)
    pool = host.folder / "pool"
    pool.mkdir()
    run("qemu-img", "create", "-f", "qcow2", pool / "web.qcow2", "32M")
    device = loop_device(host.disk("block"))
    host.start()
    with own_libvirt("system") as libvirt:
        libvirt.virsh("pool-create-as", "images", "dir", "--target", pool)
        libvirt.define(
            "web",
            "<disk type='volume'><driver name='qemu' type='qcow2'><metadata_cache>"
            "<max_size>1048576</max_size></metadata_cache></driver>"
            "<source pool='images' volume='web.qcow2'/><target dev='vda'/></disk>",
            f"<disk type='block'><driver name='qemu' type='raw' cache='none' io='native'/>"
            f"<source dev='{device}'/><target dev='vdb'/></disk>")
        original = libvirt.definition("web")
        host.ctl("attach", "--connect", libvirt.uri, "web")
        assert host.socket("web-vda").stat().st_uid == QEMU_USER
        libvirt.virsh("start", "web", "--paused")
        assert [client["connections"] for client in host.status()["clients"]] == [1, 1]
        libvirt.virsh("destroy", "web")
        host.ctl("detach", "--connect", libvirt.uri, "web")
        assert libvirt.definition("web") == original and host.status()["clients"] == []
