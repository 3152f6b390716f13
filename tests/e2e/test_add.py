"""`add` and `remove` change the clients for good, completely or not at all."""
import json
import os
import re
import shutil
import signal
import socket
import subprocess

import nbd
import pytest

from harness import CTL, DAEMON, KIB, MIB, PLUGIN, ROOT, noise, run, suspend, wait_for
from installation import Installation

DATA = noise(64 * KIB)
STAYS_DIRTY = ["--write-policy", "wb", "--release-after", "never"]


def folder_of(host):
    return host.folder / "test.conf.d"


def names(host):
    return sorted(client["name"] for client in host.status()["clients"])


def add(host, name, *options, status=0):
    return host.ctl("add", name, host.folder / f"{name}.raw", *options, status=status)


def start_add(host, name, disk, *options):
    return host.spawn(CTL, "-c", host.config, "add", name, disk, *options,
                      stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def add_dirty(host, name):
    """Gives the guest, which is still connected."""
    add(host, name, "--size", "8M", *STAYS_DIRTY)
    guest = host.connect(name)
    guest.pwrite(DATA, 0)
    guest.flush()
    assert host.status(name)["dirty_bytes"] == len(DATA)
    return guest


def is_on_disk(host, name):
    return (host.folder / f"{name}.raw").read_bytes()[:len(DATA)] == DATA


def traces(host):
    """All that a refused command must leave as it was."""
    return (names(host), sorted(os.listdir(host.folder)), sorted(folder_of(host).glob("*")),
            sorted(os.listdir(host.folder / "run/clients")))


def test_an_added_client_is_served_and_lasts(host):
    host.start()
    text = host.config.read_bytes()
    done = run(CTL, "-c", "test.conf", "add", "db", "db.raw", "--size", "1G", cwd=host.folder)
    assert done.stdout == host.uri("db") + "\n"
    image = (host.folder / "db.raw").stat()
    assert image.st_size == 1024 * MIB and image.st_blocks * 512 < MIB
    assert image.st_mode & 0o777 == 0o600
    guest = host.connect("db")
    guest.pwrite(DATA, 0)
    host.ctl("reload")
    host.ctl("restart")
    assert guest.pread(len(DATA), 0) == DATA
    guest.shutdown()
    assert "clients: 1" in run(DAEMON, "-c", host.config, "--check").stdout
    assert host.config.read_bytes() == text
    host.stop()
    host.start()
    wait_for(lambda: host.status("db")["state"] == "online")
    assert host.read("db", len(DATA)) == DATA


@pytest.mark.skipif(not shutil.which("qemu-img"), reason="it needs qemu's tools")
def test_a_new_qcow2_image(host):
    host.start()
    image = host.folder / "a,b:c.qcow2"
    added = json.loads(host.ctl("add", "vm", image, "--format", "qcow2", "--size", "64M",
                                "--json").stdout)
    assert added == {"ok": True, "name": "vm", "uri": host.uri("vm"), "backing": str(image),
                     "socket": str(host.socket("vm")), "running": True,
                     "file": str(folder_of(host) / "vm.client")}
    host.write("vm", DATA)
    host.ctl("remove", "vm")
    run("qemu-img", "check", image)
    run("qemu-img", "compare", "-f", "qcow2", "-F", "raw", image, host.disk("same", 64 * MIB, DATA))


def test_every_key_of_a_client_is_an_option(host):
    table = (ROOT / "daemon/config/keys.c").read_text()
    keys = set(re.findall(r'\{"(\w+)", read_\w+,\s+IN_CLIENT', table)) - {"name", "backing"}
    offered = re.findall(r"--([a-z-]+)", run(CTL, "add", "--help").stdout)
    assert len(keys) > 15 and {key.replace("_", "-") for key in keys} <= set(offered)
    host.start()
    host.disk("db")
    add(host, "db", "--read-only", "--socket-mode", "0640", "--socket-owner", os.getuid(),
        "--weight", "1", "--weight=3", "--no-exclusive", "--frontend", "direct")
    assert host.connect("db").is_read_only() and host.socket("db").stat().st_mode & 0o777 == 0o640
    assert 'weight = "3";' in (folder_of(host) / "db.client").read_text()
    assert "does not take --weight" in host.ctl("status", "--weight", "2", status=2).stderr


def test_paths_are_text(host):
    host.start()
    paths = ['a"; read_only = true; #', "b\\x00\\", 'c\n@include "x"\r', "d “é” /*", "e\udcff"]
    for number, path in enumerate(paths):
        host.ctl("add", f"c{number}", host.folder / path.replace("/", ""), "--size", "1M",
                 "--frontend", "direct")
    host.ctl("reload")
    for number, path in enumerate(paths):
        host.write(f"c{number}", DATA)
        host.ctl("remove", f"c{number}")
        assert (host.folder / path.replace("/", "")).read_bytes()[:len(DATA)] == DATA


def test_a_refusal_leaves_nothing(host):
    web = host.add("web", data=DATA)
    host.start()
    new = [host.folder / "new.raw", "--size", "1M"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        before = traces(host)
        for words, status, reason in [
                (["../up", *new], 2, "a name has"), (['a"\nb', *new], 2, "a name has"),
                (["", *new], 2, "not empty"), (["db", *new, "--weight", '1"; x = "'], 2, "weight"),
                (["db", *new, "--socket-owner", "no such"], 2, "no user"),
                (["db", new[0], "--size", "lots"], 2, "--size"),
                (["web", *new], 1, "duplicate"), (["db", web], 1, "same backing disk"),
                (["db", web, "--size", "1M"], 1, "already exists"),
                (["db", host.cache_file], 1, "cache device"), (["db", ""], 1, "empty"),
                (["db", new[0]], 1, "No such file"), (["db", host.folder], 1, str(host.folder)),
                (["db", *new, "--min", "1G"], 1, "add up"),
                (["db", f"nbd+unix:///?socket={host.folder}/none"], 1, "client db"),
                (["db", *new, "--listen", address, "--no-tls"], 1, "in use")]:
            assert reason in host.ctl("add", *words, status=status).stderr
            assert traces(host) == before, words
    assert is_on_disk(host, "web")
    host.ctl("add", "db", *new)


def test_adds_at_once(host):
    host.start()
    rivals = [start_add(host, "db", host.folder / f"db{n}.raw", "--size", "1M") for n in range(3)]
    sharers = [start_add(host, f"s{n}", host.disk("shared") if n == 0 else
                         host.folder / "shared.raw") for n in range(2)]
    others = [start_add(host, f"o{n}", host.folder / f"o{n}.raw", "--size", "1M") for n in range(3)]
    host.ctl("reload")
    assert [sorted(one.wait() for one in group) for group in (rivals, sharers, others)] == [
        [0, 1, 1], [0, 1], [0, 0, 0]]
    assert len(list(host.folder.glob("db?.raw"))) == 1
    assert [f"{name}.client" for name in names(host)] == sorted(os.listdir(folder_of(host)))
    assert len(names(host)) == 5


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_add_is_undone(host, number):
    host.start()
    server, uri = host.server("store", "memory", "8M")
    suspend(server.pid)
    command = start_add(host, "db", uri)
    wait_for(lambda: names(host) == ["db"])
    assert "under way" in host.ctl("restart", status=1).stderr
    command.send_signal(number)
    assert command.wait() == -number
    server.send_signal(signal.SIGCONT)
    wait_for(lambda: names(host) == [])
    host.ctl("reload")
    assert names(host) == [] and not host.socket("db").exists()
    host.ctl("add", "db", uri)


def test_edits_that_wait_for_a_reload_go_on_waiting(host):
    host.add("web")
    host.start()
    del host.clients["web"]
    host.add("later")
    host.write_config()
    assert "duplicate" in host.ctl("add", "later", host.disk("other"), status=1).stderr
    add(host, "db", "--size", "1M")
    assert names(host) == ["db", "web"]
    host.config.write_text(host.config.read_text() + "half an edit")
    add(host, "more", "--size", "1M")
    host.ctl("remove", "db")
    assert names(host) == ["more", "web"]
    host.reload()
    assert names(host) == ["later", "more"]


def test_remove_drains_and_keeps_the_disk(host):
    host.add("web")
    host.start()
    guest = add_dirty(host, "db")
    assert "--force" in host.ctl("remove", "db", status=1).stderr
    assert guest.pread(len(DATA), 0) == DATA
    assert re.search(r"test\.conf:\d+.*reload", host.ctl("remove", "web", status=1).stderr)
    assert "no client" in host.ctl("remove", "nobody", status=1).stderr
    host.ctl("remove", "../test", status=2)
    host.ctl("remove", "--force", "db")
    with pytest.raises(nbd.Error):
        guest.pread(512, 0)
    assert is_on_disk(host, "db") and not host.socket("db").exists()
    host.ctl("reload")
    assert names(host) == ["web"] and not os.listdir(folder_of(host))
    add(host, "db")
    assert host.read("db", len(DATA)) == DATA


def test_remove_keeps_a_client_that_cannot_be_drained(host):
    host.start()
    broken = host.folder / "broken"
    _, uri = host.server("store", "--filter=error", "file", host.disk("db"), "error-pwrite=EIO",
                         "error-pwrite-rate=100%", f"error-pwrite-file={broken}")
    host.ctl("add", "db", uri, *STAYS_DIRTY)
    broken.touch()
    host.write("db", DATA)
    assert "stays in the cache" in host.ctl("remove", "--force", "db", status=1).stderr
    assert host.status("db")["dirty_bytes"] == len(DATA) and os.listdir(folder_of(host))
    broken.unlink()
    host.ctl("remove", "db")
    assert is_on_disk(host, "db")


def test_a_client_whose_disk_is_gone_can_be_removed(host):
    host.add("web")
    host.start()
    add(host, "db", "--size", "1M")
    host.stop()
    (host.folder / "db.raw").unlink()
    host.start()
    host.ctl("remove", "db")
    assert names(host) == ["web"]


def test_with_a_stopped_daemon(host):
    host.start()
    guests = [add_dirty(host, name) for name in ("db", "web")]
    host.stop("--keep-dirty")
    del guests
    for path in (host.folder / "db.raw", host.cache_file):
        away = path.rename(host.folder / "away")
        host.ctl("remove", "--force", "db", status=1)
        away.rename(path)
    host.ctl("remove", "db")
    host.ctl("recover")
    assert is_on_disk(host, "db") and is_on_disk(host, "web")
    add(host, "missing", status=1)
    assert "not a qcow2" in add(host, "db", "--format", "qcow2", status=1).stderr
    host.disk("vm", data=b"QFI\xfb\0\0\0\3")
    assert "--format qcow2" in add(host, "vm", status=1).stderr
    assert "next start" in add(host, "new", "--size", "1M").stderr
    host.start()
    wait_for(lambda: names(host) == ["new", "web"])


def test_before_the_first_start(host):
    host.config.write_text('run_dir = "run"; cache = {devices = ({path = "c"; size = "16M"})};')
    add(host, "db", "--size", "1M")
    add(host, "web", "--size", "1M")
    host.ctl("remove", "web")
    host.launch(DAEMON, "-c", host.config)
    wait_for(lambda: "client db is online" in host.log)
    assert names(host) == ["db"]


def test_a_mistake_in_a_client_file_is_named(host):
    host.start()
    add(host, "db", "--size", "1M")
    file = folder_of(host) / "db.client"
    shutil.copy(file, folder_of(host) / "db.client.old")
    host.ctl("reload")
    file.write_text(file.read_text() + "wieght = 2;\n")
    assert f"{file}:4: wieght" in host.ctl("reload", status=1).stderr
    host.ctl("remove", "db")
    host.ctl("reload")


def test_the_administrators_files_in_that_folder_are_left_alone(host):
    folder_of(host).mkdir()
    parts = {"policy": 'policy = { epoch = "5s"; };',
             "web": f'clients = ({{ name = "web"; backing = "{host.disk("web")}"; }});'}
    text = 'run_dir = "run"; cache = {devices = ({path = "c"; size = "16M"})};\n'
    for name, part in parts.items():
        (folder_of(host) / f"{name}.conf").write_text(part)
        text += f'@include "test.conf.d/{name}.conf"\n'
    host.config.write_text(text)
    (folder_of(host) / "unused.conf").write_text("no config includes this")

    def refuses_all():
        host.ctl("add", "web", host.disk("other"), status=1)
        for name, part in parts.items():
            host.ctl("remove", name, status=1)
            assert (folder_of(host) / f"{name}.conf").read_text() == part
    refuses_all()
    host.launch(DAEMON, "-c", host.config)
    wait_for(lambda: "client web is online" in host.log)
    refuses_all()


def test_a_failed_restart_brings_the_added_clients_back(host):
    installed = Installation(host)
    installed.start()
    add(host, "gone", "--size", "1M")
    guests = [add_dirty(host, name) for name in ("db", "web")]
    host.ctl("remove", "gone")
    with installed.between_programs():
        (folder_of(host) / "db.client").write_text("mistake")
    assert "old daemon goes on" in installed.outcome(1)
    assert names(host) == ["db", "web"]
    assert all(guest.pread(len(DATA), 0) == DATA for guest in guests)
    host.ctl("remove", "--force", "db")
    assert is_on_disk(host, "db")


def test_the_daemon_needs_no_right_to_write_beside_its_config(host, root):
    """The service's sandbox makes /etc read-only."""
    if subprocess.run(["unshare", "--mount", "true"], check=False).returncode:
        pytest.skip("it needs a mount namespace")
    etc = host.folder / "etc"
    etc.mkdir()
    host.config = etc / "test.conf"
    host.config.write_text(
        'run_dir = "../run"; cache = {devices = ({path = "../c"; size = "16M"})};')
    host.launch("unshare", "--mount", "sh", "-c", 'mount -o bind,ro "$0" "$0" && exec "$@"', etc,
                DAEMON, "-c", host.config)
    wait_for((host.folder / "run/control.sock").exists)
    add_dirty(host, "db").shutdown()
    host.ctl("remove", "db")
    assert is_on_disk(host, "db")


def test_a_daemon_without_a_config_says_so(host):
    place = ["--cache", host.cache_file, "--run-dir", host.folder / "run"]
    host.launch(DAEMON, *place, "--size", "16M", host.disk("web"))
    wait_for(lambda: "client web is online" in host.log)
    for words in (["add", "db", host.folder / "db.raw", "--size", "1M"], ["remove", "web"]):
        assert "without a config file" in run(CTL, *place, *words, status=1).stderr
    assert not (host.folder / "db.raw").exists()


def test_a_guest_behind_an_nbdkit_of_ones_own_counts_right_after_a_restart(host):
    host.start()
    host.ctl("add", "a", host.disk("a"))
    _, uri = host.server("own", PLUGIN, "a", f"run_dir={host.folder}/run")
    guest = host.connect(uri=uri)
    for verb in ["release", "remove"] * 2:
        guest.pwrite(b"here", 0)
        host.ctl("restart")
        assert "a guest is connected" in host.ctl(verb, "a", status=1).stderr


@pytest.mark.parametrize("kind", ["raw", "qcow2"])
def test_the_advice_for_a_refused_copy_can_be_followed(host, kind):
    image, copy = host.folder / "a.img", host.folder / "copy.img"
    host.start()
    host.ctl("add", "a", image, "--size", "8M", "--format", kind)
    guest = host.connect("a")
    guest.pwrite(DATA, 0)
    run("cp", "-a", image, copy)
    add = ["add", "b", copy, "--format", kind]
    advice = host.ctl(*add, status=1).stderr.split("'")[-2].split()[1:]
    assert "give that name" in host.ctl(*advice[:-1], image, status=1).stderr
    host.ctl(*advice)
    host.ctl(*add)
    assert host.status("b")["size_bytes"] == 8 * MIB and guest.pread(len(DATA), 0) == DATA
