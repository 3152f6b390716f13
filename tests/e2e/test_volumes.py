"""The volume plugin, called over its socket in the order in which Docker calls it."""
import json
import os
import signal
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, noise, run, suspend, wait_for
from volume_plugin import VolumePlugin


@pytest.fixture
def plugin(host):
    host.add("vm", data=b"the administrator's")
    plugin = VolumePlugin(host)
    yield plugin
    plugin.close()


def test_a_volume_from_creation_to_removal(host, plugin):
    assert stat.S_IMODE(plugin.socket.stat().st_mode) == 0o600
    assert plugin.post("/Plugin.Activate", "")["Implements"] == ["VolumeDriver"]
    assert plugin.post("/VolumeDriver.Capabilities", "null\n")["Capabilities"] == {"Scope": "local"}
    assert "no such volume" in plugin.refusal("Get", "db")
    plugin.create("db", size="64M", weight="2", write_policy="wt", max="8M")
    assert host.status("db")["size_bytes"] == 64 * MIB
    assert host.status("db")["write_policy"] == "wt" and host.status("db")["limit_bytes"] == 8 * MIB
    assert 'weight = "2";' in next(host.folder.rglob("db.client")).read_text()
    assert plugin.names() == ["db"] and plugin.call("Path", "db")["Mountpoint"] == ""

    data = plugin.mount("db", "one")
    assert list(data.iterdir()) == []
    (data / "file").write_bytes(noise(MIB))
    assert plugin.mount("db", "two") == data
    # `docker cp` mounts again under the id of the running container.
    plugin.mount("db", "two")
    volume = plugin.call("Get", "db")["Volume"]
    assert volume["Mountpoint"] == plugin.call("Path", "db")["Mountpoint"] == str(data)
    assert volume["Status"]["mounts"] == 3 and volume["Status"]["weight"] == "2"
    for caller in ["one", "one", "stranger", "two"]:
        plugin.unmount("db", caller)
        assert "is mounted" in plugin.refusal("Remove", "db")
    plugin.unmount("db", "two")
    assert not plugin.mounts()

    plugin.create("db", size="64M", weight="2", write_policy="wt", max="8M")
    plugin.call("Create", "db", Opts=None)
    assert "other options" in plugin.refusal("Create", "db", Opts={"size": "16M"})
    assert (plugin.mount("db") / "file").read_bytes() == noise(MIB)
    plugin.unmount("db")
    plugin.call("Remove", "db")
    assert plugin.files() == [] and plugin.clients() == ["vm"] and plugin.names() == []


def test_counts_outlast_a_restart_but_not_a_reboot(host, plugin):
    plugin.create("db")
    data = plugin.mount("db", "one")
    plugin.mount("db", "two")
    with (data / "file").open("wb", buffering=0) as file:
        plugin.kill()
        plugin.start()
        file.write(noise(MIB))
        before = host.status("db")["write_blocks"]
        plugin.process.terminate()
        assert plugin.process.wait() == 0 and not plugin.socket.exists()
        assert host.status("db")["write_blocks"] >= before + MIB // 4096
    plugin.start()
    plugin.unmount("db", "one")
    assert "is mounted" in plugin.refusal("Remove", "db")

    plugin.kill()
    host.ctl("unmount", data.parent)
    host.kill()
    plugin.start()
    assert plugin.names() == ["db"]
    assert "not running" in plugin.refusal("Mount", "db", ID="three")
    assert "not running" in plugin.refusal("Remove", "db")
    assert "not running" in plugin.refusal("Create", "web")
    host.start()
    wait_for(lambda: host.status("db")["state"] == "online")
    assert (plugin.mount("db", "three") / "file").read_bytes() == noise(MIB)
    plugin.unmount("db", "three")
    assert not plugin.mounts() and not (plugin.directory / "web").exists()


def test_bad_requests_leave_nothing_behind(host, plugin):
    def everything():
        return sorted(path for path in host.folder.rglob("*") if path.name != ".lock")
    plugin.create("first")
    plugin.call("Remove", "first")
    before = everything()
    for name in ["../x", "a/b", ".", "..", "", "-rf", 'a"b', "a\nb", "a b", "é" * 41, "x" * 65,
                 "x" * 5000, None, 7, ["db"]]:
        for call in ["Create", "Remove", "Mount", "Unmount", "Get", "Path"]:
            assert "cannot name a volume" in plugin.refusal(call, name)
    for key in ["backing", "listen", "socket_owner", "tls_psk", "format", "name", "a\n", "k" * 999]:
        assert "not an option" in plugin.refusal("Create", "db", Opts={key: "x"})
    assert "weight" in plugin.refusal("Create", "db", Opts={"wieght": "2"})
    for key, value in [("size", "0"), ("size", "-1G"), ("size", "big"), ("size", "99999999999T"),
                       ("weight", 2), ("weight", None), ("weight", ""), ("weight", "heavy"),
                       ("weight", "0"), ("min", "x" * 999), ("write_policy", "fast"),
                       ("eviction", 'lru"; read_only = true; #'), ("max", "1M\n")]:
        assert key in plugin.refusal("Create", "db", Opts={"size": "16M", key: value})
    assert "object" in plugin.refusal("Create", "db", Opts=["size"])
    assert "ID" in plugin.refusal("Mount", "db", ID=5)
    for body in ["{", "[]", '"db"', b"\xff", '{"Name": "db\\u0000x"}', "[" * 60000, "",
                 '{"Name": "a", "Name": "b"}', '{"Name": "db", "Opts": {"size\\u0000": "1G"}}',
                 json.dumps({"Name": "db", "more": "x" * MIB})]:
        assert plugin.post("/VolumeDriver.Create", body)["Err"]
    assert "POST" in plugin.post("/VolumeDriver.Create", '{"Name": "db"}', "GET")["Err"]
    assert "no such call" in plugin.post("/VolumeDriver.Format", "{}")["Err"]
    assert everything() == before and plugin.clients() == ["vm"]


def test_what_it_did_not_create_is_left_alone(host, plugin):
    other = plugin.directory / "other"
    other.mkdir()
    (other / "disk.raw").write_text("precious")
    plugin.create("db")
    (plugin.directory / "link").symlink_to("db")
    for name, reason in [("vm", "has a client"), ("other", "not a volume"),
                         ("link", "not a volume")]:
        assert reason in plugin.refusal("Create", name)
        for call in ["Remove", "Mount", "Get"]:
            assert "no such volume" in plugin.refusal(call, name)
    assert plugin.names() == ["db"] and (other / "disk.raw").read_text() == "precious"

    image = plugin.directory / "db/disk.raw"
    guest = host.connect("db")
    assert "in use" in plugin.refusal("Remove", "db")
    guest.shutdown()
    wait_for(lambda: host.status("db")["connections"] == 0)
    host.ctl("remove", "db")
    host.ctl("add", "rescue", image)
    assert "rescue" in plugin.refusal("Remove", "db") and image.exists()
    host.ctl("remove", "rescue")
    host.ctl("add", "db", host.disk("stranger", data=b"mine"))
    assert "another disk" in plugin.refusal("Mount", "db")
    (image.parent / "notes").write_text("mine")
    plugin.call("Remove", "db")
    assert [path.name for path in image.parent.iterdir()] == ["notes"]
    assert host.read("db", 4) == b"mine" and host.read("vm", 3) == b"the"


def test_a_damaged_volume_is_not_formatted_again(host, plugin):
    plugin.create("db")
    host.ctl("remove", "db")
    image = plugin.directory / "db/disk.raw"
    with image.open("r+b") as file:
        file.write(bytes(4096))
    before = image.read_bytes()
    plugin.create("db")
    assert "mount failed" in plugin.refusal("Mount", "db")
    host.stop()
    assert image.read_bytes() == before and not plugin.mounts()


def test_a_step_that_fails_is_undone(host, plugin):
    plugin.create("db")
    # The count of its users cannot be written, as on a full disk.
    (plugin.directory / "db/next.json").mkdir()
    assert "cannot write" in plugin.refusal("Mount", "db", ID="one")
    assert not plugin.mounts()
    (plugin.directory / "db/next.json").rmdir()
    plugin.call("Remove", "db")

    mkfs = host.folder / "mkfs.ext4"
    mkfs.write_text("#!/bin/sh\necho no room >&2\nexit 1\n")
    mkfs.chmod(0o755)
    plugin.kill()
    plugin.start(env={**os.environ, "PATH": f"{host.folder}:{os.environ['PATH']}"})
    assert "no room" in plugin.refusal("Create", "db")
    assert plugin.files() == [] and plugin.clients() == ["vm"]


def test_work_that_a_crash_cut_short_is_tidied(plugin):
    for stage in ["creating", "removing", "ready"]:
        plugin.create(stage)
        record = plugin.directory / stage / "volume.json"
        record.write_text(json.dumps({**json.loads(record.read_text()), "stage": stage}))
    assert plugin.names() == ["ready"]
    plugin.kill()
    plugin.start()
    wait_for(lambda: sorted(os.listdir(plugin.directory)) == [".lock", "ready"])
    assert sorted(plugin.clients()) == ["ready", "vm"]


def test_a_volume_that_is_still_open_elsewhere_stays_one_file_system(host, plugin):
    plugin.create("db")
    data = plugin.mount("db")
    with (data / "file").open("wb", buffering=0) as file:
        assert "stop what uses it" in plugin.refusal("Unmount", "db", ID="one")
        assert "stop what uses it" in plugin.refusal("Remove", "db")
        # As when only a container's namespace still has the file system.
        run("umount", "--lazy", data.parent)
        assert plugin.mount("db") == data
        file.write(b"still one")
        assert (data / "file").read_bytes() == b"still one"
    run("umount", data.parent)
    assert (plugin.mount("db", "two") / "file").read_bytes() == b"still one"
    plugin.unmount("db", "one")
    plugin.unmount("db", "two")
    assert not plugin.mounts()


def test_slow_calls_hold_up_nobody_else(host, plugin):
    with ThreadPoolExecutor() as pool:
        list(pool.map(plugin.create, ["db", "web", "mail", "db"]))
    (plugin.mount("db") / "file").write_bytes(noise(MIB))
    plugin.mount("web")
    suspend(host.daemon.pid)
    try:
        impatient = plugin.send("/VolumeDriver.Mount", '{"Name": "mail", "ID": "gone"}')
        plugin.unmount("db")
        impatient.close()
        assert plugin.names() == ["db", "mail", "web"]
        plugin.mount("web", "two")
    finally:
        host.daemon.send_signal(signal.SIGCONT)
    assert (plugin.mount("db") / "file").read_bytes() == noise(MIB)
    wait_for(lambda: plugin.call("Path", "mail")["Mountpoint"])
    plugin.call("Remove", "mail")


def test_a_wrong_start_is_explained(host, plugin):
    def refusal(directory, socket=host.folder / "second.sock"):
        return host.ctl("volumes", directory, "--socket", socket, status=1).stderr
    assert "make that directory" in refusal(host.folder / "missing")
    assert "not a directory" in refusal(host.config)
    assert "already" in refusal(plugin.directory, plugin.socket)
    assert "cannot listen" in refusal(plugin.directory, host.config)
    assert plugin.names() == [] and host.config.is_file()


def test_a_mounted_volume_is_not_removed_while_it_has_no_connection(host, plugin):
    plugin.create("db", size="64M")
    data = plugin.mount("db")
    (data / "file").write_bytes(noise(MIB))
    host.stop()
    assert "is mounted" in host.ctl("remove", "db", status=1).stderr
    host.start()
    plugin.unmount("db")
    assert (plugin.mount("db") / "file").read_bytes() == noise(MIB)
    plugin.unmount("db")
