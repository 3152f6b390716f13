"""A real guest on a cached disk."""
import hashlib
import re

import pytest

from guest import Guest
from harness import MIB, run, wait_for
from howto import blocks

WORK = """
mke2fs -q -t ext4 $disk
mount -t ext4 $disk /mnt
for round in $(seq $rounds); do
    for file in 1 2 3 4; do
        head -c $((round * 9000 + file * 150000)) /dev/urandom > /data
        echo "SUM $(md5sum < /data) $round.$file"
        cp /data /mnt/$round.$file
    done
    rm /mnt/$round.1
    sync
    fstrim /mnt
    echo 3 > /proc/sys/vm/drop_caches
    cmp /data /mnt/$round.4
    echo "ROUND $round."
done
umount /mnt
"""


@pytest.fixture
def guest(host, request):
    host.defaults["frontend"] = getattr(request, "param", "nbdkit")
    host.policy["epoch"] = "1s"
    host.add("web", 256 * MIB, write_policy="wb")
    host.start()
    guest = Guest(host)
    guest.include("/sbin/mke2fs", "/etc/mke2fs.conf")
    return guest


def work_on(disk, rounds):
    return f"disk={disk} rounds={rounds}\n" + WORK.replace("mke2fs", "/sbin/mke2fs")


def check_bare_image(host, guest, rounds):
    image, files = host.folder / "web.raw", host.folder / "files"
    host.stop()
    run("e2fsck", "-fn", image)
    files.mkdir()
    run("debugfs", "-R", f"rdump / {files}", image)
    written = {name: digest for digest, name in re.findall(r"SUM (\w+) +- (\S+)", guest.output)
               if not name.endswith(".1")}
    found = {path.name: hashlib.md5(path.read_bytes()).hexdigest() for path in files.glob("*.*")}
    assert found == written and len(found) == 3 * rounds


def test_a_guest_rides_out_reloads_kills_and_restarts(host, guest):
    guest.boot(work_on("/dev/vda", 60))
    for step, policy in enumerate(["wb", "auto", "ro", "wb", "wt", "wb", "off", "wb", "wb"]):
        guest.await_output(f"ROUND {5 * step + 1}.")
        host.clients["web"]["write_policy"] = policy
        host.reload()
        wait_for(lambda: host.status("web")["write_requests"] > 3)
        host.stop(*["--keep-dirty"] * (step % 2)) if step % 3 == 2 else host.kill()
        host.start()
    assert "GUEST DONE" not in guest.output
    guest.finish()
    assert host.status("web")["flush_requests"] > 0
    check_bare_image(host, guest, 60)


def test_a_guest_that_cannot_reconnect_does_not_notice_kills(host, guest):
    guest.boot(work_on("/dev/vda", 20), changes={"reconnect-delay=600,": ""})
    for step in range(4):
        guest.await_output(f"ROUND {3 * step + 1}.")
        wait_for(lambda: host.status("web")["write_requests"] > 3)
        host.kill()
        host.start()
        assert "running" in guest.monitor("info status")
    guest.finish()
    check_bare_image(host, guest, 20)


def test_without_reconnect_delay_a_guest_pauses_and_can_be_resumed(host, guest):
    host.clients["web"]["restart_timeout"] = "1s"
    host.reload()
    guest.boot(work_on("/dev/vda", 20), changes={"reconnect-delay=600,": ""})
    guest.await_output("ROUND 2.")
    host.kill()
    wait_for(lambda: "paused" in guest.monitor("info status"))
    host.start()
    wait_for(lambda: guest.monitor("cont") and "ROUND 5." in guest.output)
    guest.finish()
    check_bare_image(host, guest, 20)


@pytest.mark.parametrize("guest", ["nbdkit", "direct"], indirect=True)
def test_the_kernels_nbd_client(host, guest):
    guest.include("/sbin/nbd-client", "/usr/bin/socat")
    attach = blocks("docs/vms.md", "The kernel's NBD client")[0]
    guest.boot(
        "ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up\n"
        "mkdir -p /run/nbdcache/clients; cd /run/nbdcache/clients\n"
        "socat UNIX-LISTEN:web.sock TCP:10.0.2.100:10809 &\n"
        f"until [ -S web.sock ]; do usleep 10000; done\n/sbin/{attach}{work_on('/dev/nbd0', 6)}",
        # It connects when the guest does, as a boot can take longer than a handshake may.
        "-device virtio-net-pci,netdev=n,romfile= "
        "-netdev 'user,id=n,restrict=on,guestfwd=tcp:10.0.2.100:10809-cmd:"
        f"socat STDIO UNIX-CONNECT:{host.socket('web')}'", disk=False)
    guest.finish()
    assert host.status("web")["flush_requests"] > 0
    check_bare_image(host, guest, 6)


def test_the_xml_fits_libvirts_schema(host):
    disk = blocks("docs/vms.md", "libvirt")[0]
    if float(run("virsh", "--version").stdout.rsplit(".", 1)[0]) < 9.2:
        disk = re.sub("<reconnect.*", "", disk)
    (host.folder / "vm.xml").write_text(
        "<domain type='qemu'><name>web</name><memory>524288</memory><os><type>hvm</type></os>"
        f"<devices>{disk}</devices></domain>")
    run("virt-xml-validate", host.folder / "vm.xml", "domain")
