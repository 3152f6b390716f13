"""A real guest that cannot reconnect works through restarts in place."""
import pytest

from guest import Guest
from harness import MIB, run, wait_for

WORK = """
mount -t ext4 /dev/vda /mnt
echo WORKING
for round in $(seq 12); do
    head -c $((round * 9000 + 900000)) /dev/urandom > /data
    cp /data /mnt/$round
    (cd /mnt; md5sum $round) >> /sums
    sync
    echo 3 > /proc/sys/vm/drop_caches
    cmp /data /mnt/$round
done
(cd /mnt; md5sum -c /sums)
umount /mnt
"""


@pytest.mark.parametrize("frontend", ["nbdkit", "direct"])
def test_a_guest_under_load(host, frontend):
    disk = host.add("web", 256 * MIB, write_policy="wb", frontend=frontend)
    run("mke2fs", "-q", "-t", "ext4", disk)
    host.start()
    guest = Guest(host)
    guest.boot(WORK, f"-drive 'file={host.uri('web')},format=raw,if=virtio,werror=report'",
               disk=False)
    guest.await_output("WORKING")
    while guest.qemu.poll() is None:
        host.ctl("restart")
        wait_for(lambda: guest.qemu.poll() is not None or host.status("web")["write_requests"])
    guest.finish()
    assert host.log.count("restarted as") > 2
    host.stop()
    run("e2fsck", "-fn", disk)
