"""Podman's own volume commands against the volume plugin, as docs/containers.md gives them."""
import json
import shlex
import shutil
import signal
from pathlib import Path

import pytest

from harness import MIB, noise, run, suspend
from howto import adapt, blocks, environment, shell
from volume_plugin import VolumePlugin

PAGE = "docs/containers.md"


@pytest.fixture
def plugin(host):
    plugin = VolumePlugin(host)
    yield plugin
    plugin.close()


@pytest.fixture
def podman(host, plugin):
    """Puts a Podman with its own config and storage on the PATH of the docs' commands."""
    if not shutil.which("podman"):
        pytest.skip("it needs podman")
    environment(host)
    config, wrapper = host.folder / "containers.conf", host.folder / "bin/podman"
    config.write_text('[engine]\nlock_type = "file"\nevents_logger = "none"\n' + adapt(
        blocks(PAGE, "Starting the plugin")[1],
        {"/run/docker/plugins/nbdcache.sock": plugin.socket}))
    words = ["env", f"CONTAINERS_CONF={config}", shutil.which("podman"), "--storage-driver=vfs",
             "--cgroup-manager=cgroupfs", f"--network-config-dir={host.folder}/networks",
             *(f"--{part}={host.folder}/podman-{part}" for part in ("root", "runroot", "tmpdir"))]
    wrapper.write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
    wrapper.chmod(0o755)
    return lambda *words, status=0: run(wrapper, "volume", *words, status=status)


def mount(podman, name):
    podman("mount", name)
    return Path(json.loads(podman("inspect", name).stdout)[0]["Mountpoint"])


def test_a_volume_as_the_manual_says(host, plugin, podman):
    shell(host, blocks(PAGE, "Creating a volume")[0])
    assert host.status("db")["size_bytes"] == 10 << 30
    data = mount(podman, "db")
    assert data.is_relative_to(plugin.directory) and list(data.iterdir()) == []
    (data / "file").write_bytes(noise(4 * MIB))
    podman("mount", "db")
    plugin.kill()
    plugin.start()
    host.kill()
    host.start()
    podman("unmount", "db")
    assert (data / "file").read_bytes() == noise(4 * MIB)
    podman("unmount", "db")
    assert not plugin.mounts()

    places = {"/hdd/volumes": plugin.directory}
    shell(host, blocks(PAGE, "Growing a volume")[0], places)
    assert shutil.disk_usage(mount(podman, "db")).total > 19 << 30
    podman("unmount", "db")

    (host.folder / "old").mkdir()
    shell(host, blocks(PAGE, "Leaving the cache")[0],
          {"/mnt": host.folder / "old", **places, "/srv/db": host.folder / "copy"})
    run("e2fsck", "-fn", plugin.directory / "db/disk.raw")
    assert (host.folder / "copy/file").read_bytes() == noise(4 * MIB)
    assert (mount(podman, "db") / "file").read_bytes() == noise(4 * MIB)
    podman("unmount", "db")
    shell(host, blocks(PAGE, "Removing a volume")[0])
    assert plugin.files() == [] and plugin.clients() == []


def test_a_volume_comes_back_after_a_reboot(host, plugin, podman):
    podman("create", "--driver=nbdcache", "-o", "size=32M", "db")
    data = mount(podman, "db")
    (data / "file").write_bytes(noise(MIB))
    # Every process and mount goes, as does what Podman keeps in /run. The plugin hears no Unmount.
    plugin.kill()
    host.ctl("unmount", data.parent)
    host.kill()
    for part in ("runroot", "tmpdir"):
        shutil.rmtree(host.folder / f"podman-{part}")
    host.start()
    plugin.start()
    assert (mount(podman, "db") / "file").read_bytes() == noise(MIB)
    podman("unmount", "db")
    assert not plugin.mounts()


def test_a_volume_in_use_is_not_removed(plugin, podman):
    podman("create", "--driver=nbdcache", "-o", "size=32M", "db")
    data = mount(podman, "db")
    with (data / "file").open("wb") as file:
        file.write(b"kept")
        refusal = podman("rm", "db", status=125).stderr
    assert "stop what uses it" in refusal and (data / "file").read_bytes() == b"kept"
    assert plugin.names() == ["db"]


def test_podman_shows_the_reason_for_a_refusal(plugin, podman):
    for option, reason in [("wieght=2", "did you mean"), ("size=1K", "from 16M"),
                           ("write_policy=fast", "write_policy"), ("listen=x", "not an option")]:
        assert reason in podman("create", "--driver=nbdcache", "-o", option, "db",
                                status=125).stderr
    assert podman("ls", "--quiet").stdout == "" and plugin.files() == []


def test_a_large_volume(host, podman):
    podman("create", "--driver=nbdcache", "-o", "size=1T", "big")
    assert shutil.disk_usage(mount(podman, "big")).free > 1000 << 30
    podman("unmount", "big")
    podman("rm", "big")


def test_a_mount_that_podman_gave_up_on_is_not_counted(host, plugin, podman):
    podman("create", "--driver=nbdcache", "-o", "size=32M", "db")
    suspend(host.daemon.pid)
    try:
        assert "Timeout" in podman("mount", "db", status=125).stderr
    finally:
        host.daemon.send_signal(signal.SIGCONT)
    mount(podman, "db")
    podman("unmount", "db")
    assert not plugin.mounts()
