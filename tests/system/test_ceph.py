"""A one-node Ceph on loopback, behind qemu-nbd."""
import subprocess
import uuid

import pytest

from harness import MIB, free_port, noise, run, wait_for
from howto import blocks, client_of, shell, shell_in_background

CONFIG = """
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:{port}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
run dir = {folder}
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
crash dir = {folder}
mon data = {folder}/mon
mon data avail crit = 1
osd data = {folder}/osd
osd objectstore = memstore
osd pool default size = 1
osd crush chooseleaf type = 0
osd class load list = *
osd class default list = *
"""


@pytest.fixture
def ceph(host, monkeypatch):
    folder, fsid, port = host.folder / "ceph", uuid.uuid4(), free_port()
    (folder / "osd").mkdir(parents=True)
    (folder / "ceph.conf").write_text(CONFIG.format(fsid=fsid, port=port, folder=folder))
    monkeypatch.setenv("CEPH_CONF", str(folder / "ceph.conf"))
    run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[v2:127.0.0.1:{port}]",
        folder / "map")
    run("ceph-mon", "-i", "a", "--mkfs", "--monmap", folder / "map")
    host.spawn("ceph-mon", "-f", "-i", "a", stderr=subprocess.DEVNULL)
    run("ceph", "osd", "create")
    run("ceph-osd", "-i", 0, "--mkfs")
    host.spawn("ceph-osd", "-f", "-i", 0, stderr=subprocess.DEVNULL)
    run("ceph", "osd", "pool", "create", "rbd", 8)
    run("rbd", "pool", "init", "rbd")


def test_rbd_behind_the_cache_across_crashes_of_both_sides(host, ceph):
    create, export, config = blocks("docs/hosts.md", "Ceph")
    here = {"/run": host.folder}
    shell(host, create)

    def serve():
        (host.folder / "rbd-web.sock").unlink(missing_ok=True)
        server = shell_in_background(host, export, here)
        wait_for((host.folder / "rbd-web.sock").exists)
        return server
    server = serve()
    host.clients = dict([client_of(config, here)])
    host.clients["web"]["write_policy"] = "wb"
    host.start()
    wait_for(lambda: host.status("web")["state"] == "online")
    data = noise(48 * MIB)
    host.connect("web").pwrite(data[:24 * MIB], 0)
    host.kill()
    host.start()
    handle = host.connect("web")
    handle.pwrite(data[24 * MIB:40 * MIB], 24 * MIB)
    host.ctl("drain")
    handle.pwrite(data[40 * MIB:44 * MIB], 40 * MIB)
    handle.flush()
    server.kill()
    server.wait()
    handle.pwrite(data[44 * MIB:], 44 * MIB)
    serve()
    handle.zero(MIB, MIB)
    data = data[:MIB] + bytes(MIB) + data[2 * MIB:]
    assert handle.pread(24 * MIB, 0) + handle.pread(24 * MIB, 24 * MIB) == data
    host.stop()
    run("rbd", "export", "--no-progress", "rbd/web", host.folder / "out")
    assert (host.folder / "out").read_bytes() == data + bytes(208 * MIB)
