"""`attach` and `detach`, with a real libvirtd. Its running domains have a qemu but no system."""
import json
import os
import shlex
import shutil
import socket
import subprocess

import pytest

from harness import CTL, MIB, ctl_json, noise, run, wait_for
from libvirt_host import disk_xml, own_libvirt

DATA = noise(65536)


@pytest.fixture(scope="module")
def shared_libvirt():
    with own_libvirt() as libvirt:
        yield libvirt


@pytest.fixture
def libvirt(shared_libvirt, host, monkeypatch):
    monkeypatch.delenv("VIRSH_DEFAULT_CONNECT_URI", raising=False)
    monkeypatch.setenv("LIBVIRT_DEFAULT_URI", shared_libvirt.uri)
    host.start()
    yield shared_libvirt
    shared_libvirt.clear()


def qcow2(host, name, *options):
    path = host.folder / f"{name}.qcow2"
    run("qemu-img", "create", "-f", "qcow2", *options, path, "32M")
    return path


def clients(host):
    return {client["name"]: client for client in host.status()["clients"]}


def files(host):
    return sorted(path.name for path in host.folder.glob("test*.d/*"))


def wrap_virsh(host, monkeypatch, cases):
    """Puts a script before virsh. The cases are a shell's, for its arguments."""
    script = host.folder / "bin/virsh"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\nreal={shutil.which("virsh")}\ncase "$*" in {cases} esac\n'
                      'exec $real "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}:{os.environ['PATH']}")


def write_in_qemu(libvirt, pattern):
    libvirt.virsh("qemu-monitor-command", "web", "--hmp",
                  "qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend "
                  f'"write -P {pattern} 0 4096"')


def test_there_and_back(host, libvirt):
    base, image = host.disk("base", data=DATA), host.disk("a & b")
    top = qcow2(host, "top", "-b", base, "-F", "raw")
    libvirt.define(
        "web", disk_xml(image, more="<serial>one</serial>"),
        disk_xml(top, "vdb", "qcow2", f"<backingStore type='file'><format type='raw'/>"
                                      f"<source file='{base}'/><backingStore/></backingStore>"),
        disk_xml(host.disk("fixed"), "vdc", more="<readonly/>"),
        disk_xml(host.disk("cd"), "hda", device="cdrom", bus="ide"),
        "<graphics type='vnc' passwd='secret'><listen type='none'/></graphics>")
    original = libvirt.definition("web")
    shown = host.ctl("attach", "--dry-run", "web").stdout
    assert f'-   <source file="{top}"/>' in shown and f'socket="{host.socket("web-vdb")}"' in shown
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])

    host.ctl("attach", "web", "--write-policy", "wb", "--release-after", "never")
    assert {name: (one["format"], one["read_only"], one["single_writer"])
            for name, one in clients(host).items()} == {
        "web-vda": ("raw", False, True), "web-vdb": ("qcow2", False, True),
        "web-vdc": ("raw", True, True)}
    assert libvirt.disk("web", "vdb").find("driver").attrib == {
        "name": "qemu", "type": "raw", "error_policy": "stop"}
    assert libvirt.disk("web", "hda").get("type") == "file"
    attached = libvirt.definition("web")
    assert host.ctl("attach", "web").stdout.count("attached already") == 3
    assert "would be detached" in host.ctl("detach", "--dry-run", "web").stdout
    assert libvirt.definition("web") == attached

    assert host.read("web-vdb", len(DATA)) == DATA
    host.write("web-vda", DATA)
    assert host.status("web-vda")["dirty_bytes"]
    host.ctl("detach", "web", "vda")
    assert image.read_bytes().startswith(DATA) and set(clients(host)) == {"web-vdb", "web-vdc"}
    host.ctl("detach", "web")
    assert "not attached" in host.ctl("detach", "web").stdout
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])


def test_names_are_valid_and_unique(host, libvirt):
    names = ["-wéb 1", "-wäb 1", "x" * 70 + "a", "x" * 70 + "b"]
    for number, name in enumerate(names):
        libvirt.define(name, disk_xml(host.disk(number)))
        host.ctl("attach", "--", name)
    assert {name: one["backing"] for name, one in clients(host).items()} == {
        name: f"{host.folder}/{number}.raw" for number, name in enumerate(
            ["_w__b_1-vda", "_w__b_1-vda-2", "x" * 32 + "-vda", "x" * 32 + "-vda-2"])}


def test_every_obstacle_is_named_before_anything_changes(host, libvirt):
    locked = qcow2(host, "locked", "--object", "secret,id=key,data=word", "-o",
                   "encrypt.format=aes,encrypt.key-secret=key")
    top = qcow2(host, "top", "-b", host.disk("base"), "-F", "raw")
    common = host.disk("common")
    (host.folder / "link").symlink_to(common)
    libvirt.define("other", disk_xml(host.folder / "link"))
    libvirt.define(
        "web", disk_xml(qcow2(host, "good"), kind="qcow2"),
        disk_xml(host.disk("shared"), "vdb", more="<shareable/>"),
        disk_xml(locked, "vdc", "qcow2"), disk_xml(common, "vdd"),
        disk_xml(host.disk("foreign"), "vde", "vmdk"), disk_xml(host.folder / "gone", "vdf"),
        disk_xml(top, "vdg", "qcow2", "<backingStore/>"),
        disk_xml(host.disk("brief"), "vdh", more="<transient/>"))
    original = libvirt.definition("web")
    found = ctl_json("-c", host.config, "attach", "web", status=1)["obstacles"]
    expected = ["vdb is shareable", "vdc is encrypted", "vde has the format vmdk", "No such file",
                "vdg has a <backingStore>", "vdh is transient", "the domain other uses too"]
    assert len(found) == len(expected) and all(a in b for a, b in zip(expected, found)), found
    assert "has no disk vdz" in host.ctl("attach", "web", "vdz", status=1).stderr
    assert "has no disk vdz" in host.ctl("detach", "web", "vdz", status=1).stderr
    assert "failed to get domain" in host.ctl("attach", "nobody", status=1).stderr
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])
    host.ctl("attach", "web", "vda")
    assert set(clients(host)) == {"web-vda"}


def test_what_libvirt_keeps_of_a_domain_is_an_obstacle(host, libvirt):
    libvirt.define("brief", disk_xml(host.disk("brief")), verb="create")
    assert "brief is transient" in host.ctl("attach", "brief", status=1).stderr
    libvirt.define("web", disk_xml(qcow2(host, "web"), kind="qcow2"))
    libvirt.virsh("snapshot-create-as", "web", "first")
    assert "has snapshots" in host.ctl("attach", "web", status=1).stderr
    libvirt.virsh("snapshot-delete", "web", "first")
    libvirt.virsh("start", "web", "--paused")
    libvirt.virsh("checkpoint-create-as", "web", "first")
    libvirt.virsh("managedsave", "web")
    errors = host.ctl("attach", "web", status=1).stderr
    assert "has checkpoints" in errors and "has a managed save" in errors
    assert not clients(host)


def test_a_failure_leaves_nothing_half_done(host, libvirt, monkeypatch):
    looks_like_qcow2 = qcow2(host, "second")
    libvirt.define("web", disk_xml(host.disk("first")), disk_xml(looks_like_qcow2, "vdb"))
    original = libvirt.definition("web")
    holder = host.spawn("qemu-nbd", "-f", "raw", "-k", host.folder / "other.sock",
                        "--pid-file", host.folder / "other.pid", looks_like_qcow2)
    wait_for((host.folder / "other.pid").exists)
    assert "web is as it was" in host.ctl("attach", "web", status=1).stderr
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])
    holder.terminate()
    holder.wait()

    order = host.folder / "order"
    wrap_virsh(host, monkeypatch, f'*" define "*) . {order};;')
    order.write_text("echo 'error: no room' >&2; exit 1")
    assert "no room" in host.ctl("attach", "web", status=1).stderr
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])
    order.write_text("kill -9 $PPID; exit 1")
    host.ctl("attach", "web", status=-9)
    order.write_text("")
    host.ctl("attach", "web")
    assert set(clients(host)) == {"web-vda", "web-vdb"}
    assert host.read("web-vdb", 4) == b"QFI\xfb"

    order.write_text("exit 1")
    assert "vda stays attached" in host.ctl("detach", "web", status=1).stderr
    host.write("web-vda", DATA)
    order.write_text('$real "$@"; kill -9 $PPID; exit')
    host.ctl("detach", "web", status=-9)
    assert (host.folder / "first.raw").read_bytes().startswith(DATA)
    order.write_text("")
    host.ctl("detach", "web")
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])


def test_a_running_domain_changes_over_at_its_next_start(host, libvirt):
    image = host.disk("web")
    libvirt.define("web", disk_xml(image))
    original = libvirt.definition("web")
    libvirt.virsh("start", "web", "--paused")
    assert "at its next start" in host.ctl("attach", "web", "--write-policy", "wb").stdout
    assert host.status("web-vda")["state"] == "waiting"
    write_in_qemu(libvirt, 1)
    libvirt.virsh("destroy", "web")
    libvirt.virsh("start", "web", "--paused")
    assert host.read("web-vda", 4096) == b"\1" * 4096
    write_in_qemu(libvirt, 2)
    assert host.status("web-vda")["dirty_bytes"] and image.read_bytes()[0] == 1

    assert "at its next start" in host.ctl("detach", "web").stdout
    assert image.read_bytes()[0] == 2
    assert "next start" not in host.ctl("attach", "web").stdout
    wait_for(lambda: host.status("web-vda")["write_policy"] == "wb")
    host.ctl("detach", "web")
    host.ctl("detach", "web")
    host.ctl("restart")
    write_in_qemu(libvirt, 3)
    assert image.read_bytes()[0] == 3 and host.status("web-vda")["dirty_bytes"] == 0

    libvirt.virsh("destroy", "web")
    host.await_release("web-vda")
    libvirt.virsh("start", "web", "--paused")
    host.ctl("detach", "web")
    assert (libvirt.definition("web"), clients(host), files(host)) == (original, {}, [])


def test_resize_tells_a_running_domain(host, libvirt, monkeypatch):
    libvirt.define("web", disk_xml(qcow2(host, "web"), kind="qcow2"))
    host.ctl("attach", "web")
    libvirt.virsh("start", "web")
    assert "web sees that size on vda" in host.ctl("resize", "web-vda", "+8M").stdout
    assert str(40 * MIB) in libvirt.virsh("domblkinfo", "web", "vda")
    assert libvirt.virsh("domstate", "web") == "running"

    with monkeypatch.context() as patch:
        wrap_virsh(host, patch, "*qemu-monitor-command*) exit 1;;")
        errors = host.ctl("resize", "web-vda", "+8M", status=1).stderr
    assert libvirt.virsh("domstate", "web") == "running"
    libvirt.virsh("suspend", "web")
    host.ctl(*shlex.split(errors.split("'")[1])[1:])
    assert str(48 * MIB) in libvirt.virsh("domblkinfo", "web", "vda")
    assert libvirt.virsh("domstate", "web") == "paused"


def test_detach_keeps_later_edits_and_refuses_to_strand_data(host, libvirt, other_host):
    libvirt.define("web", disk_xml(host.disk("web")))
    host.ctl("attach", "web")
    attached = libvirt.definition("web")
    other_host.start()
    assert "not a socket of this daemon" in other_host.ctl("detach", "web", status=1).stderr
    uuid = libvirt.virsh("domuuid", "web")
    libvirt.virsh("define", "/dev/stdin",
                  input=attached.replace(f"<uuid>{uuid}</uuid>", "").replace(">web<", ">clone<"))
    assert f"made for the domain {uuid}" in host.ctl("detach", "clone", status=1).stderr

    libvirt.virsh("start", "web", "--paused")
    libvirt.virsh("snapshot-create-as", "web", "--disk-only", "--no-metadata", "--diskspec",
                  f"vda,snapshot=external,file={host.folder}/overlay")
    assert "has an overlay" in host.ctl("detach", "web", status=1).stderr
    libvirt.virsh("blockcommit", "web", "vda", "--active", "--pivot")
    libvirt.virsh("destroy", "web")
    libvirt.virsh("define", "/dev/stdin", input=libvirt.definition("web").replace(
        "\n    </disk>", "<serial>later</serial></disk>"))
    host.ctl("detach", "web")
    disk = libvirt.disk("web")
    assert (disk.get("type"), disk.findtext("serial")) == ("file", "later")


def test_a_client_that_was_removed_by_hand(host, libvirt):
    libvirt.define("web", disk_xml(host.disk("web")))
    original = libvirt.definition("web")
    host.ctl("attach", "web")
    other = host.connect("web-vda")
    assert "connections were ended" in host.ctl("resize", "--reconnect", "web-vda", "+1M").stdout
    del other
    host.ctl("remove", "--force", "web-vda")
    assert files(host) == []
    assert "run 'nbdcachectl detach' first" in host.ctl("attach", "web", status=1).stderr
    host.ctl("detach", "web")
    assert libvirt.definition("web") == original


def test_the_release_and_the_user_come_from_libvirt(host, libvirt, monkeypatch, root):
    libvirt.define("web", disk_xml(host.disk("web")))
    wrap_virsh(host, monkeypatch, f"""
        *" version "*) echo "Running against daemon: $(cat {host.folder}/release)"; exit;;
        *capabilities) echo "<capabilities><host><secmodel><model>apparmor</model></secmodel>
            <secmodel><model>dac</model><baselabel>+107:+108</baselabel></secmodel>
            </host></capabilities>"; exit;;""")
    for release, reconnects in [("9.1.0", False), ("9.2.0", True), ("10.0.0", True)]:
        (host.folder / "release").write_text(release)
        outcome = ctl_json("-c", host.config, "attach", "--dry-run", "web")
        assert ('<reconnect delay="600"/>' in outcome["disks"][0]["after"]) == reconnects
    assert "AppArmor" in host.ctl("attach", "web").stdout
    assert host.socket("web-vda").stat().st_uid == 107


def test_mistakes(host):
    host.start()
    uri = f"qemu+unix:///session?socket={host.folder}/none"
    done = subprocess.run([CTL, "-c", host.config, "attach", "web", "--connect", uri, "--json"],
                          env={**os.environ, "PATH": str(host.folder)}, capture_output=True)
    assert "install the package libvirt-clients" in json.loads(done.stdout)["error"]
    with socket.create_server(("127.0.0.1", 0)) as server:
        remote = f"qemu+tcp://127.0.0.1:{server.getsockname()[1]}/system"
        assert "names a host" in host.ctl("attach", "web", "--connect", remote, status=1).stderr
    host.ctl("attach", "web", "--connect", uri, "--format", "raw", status=2)
    host.ctl("attach", "web", "--connect", uri, "--weight", "heavy", status=2)
    host.stop()
    assert "running" in host.ctl("detach", "web", "--connect", uri, status=1).stderr


def test_the_client_of_an_attached_domain_is_removed_only_by_force(host, libvirt):
    for name in ["web", "db", "gone"]:
        libvirt.define(name, disk_xml(host.disk(name)))
        host.ctl("attach", name)
    advice = host.ctl("remove", "web-vda", status=1).stderr.split("'")[1]
    assert "web-vda" in clients(host)
    host.ctl(*advice.split()[1:])
    host.ctl("remove", "db-vda", "--force")
    libvirt.virsh("undefine", "gone")
    host.ctl("remove", "gone-vda")
    assert not clients(host) and not files(host)


def test_an_image_that_its_domain_still_writes_is_not_called_free(host, libvirt):
    libvirt.define("web", disk_xml(host.disk("web")))
    libvirt.virsh("start", "web", "--paused")
    host.ctl("attach", "web")
    for words in [["release", "web-vda"], ["freeze", "web-vda", "--", "true"]]:
        assert "running on its image directly" in host.ctl(*words, status=1).stderr
    assert ctl_json("-c", host.config, "release", "web-vda", status=1)["ok"] is False
    libvirt.virsh("destroy", "web")
    host.ctl("release", "web-vda")
    libvirt.virsh("start", "web", "--paused")
    host.ctl("freeze", "web-vda", "--", "true")


def test_options_for_a_disk_that_is_attached_already_are_not_dropped_in_silence(host, libvirt):
    libvirt.define("web", disk_xml(host.disk("web")))
    assert "only to new" not in host.ctl("attach", "web", "--weight", "2").stdout
    said = " ".join(host.ctl("attach", "web", "--weight", "3").stdout.split())
    assert "only to new clients" in said and "web-vda.client" in said
