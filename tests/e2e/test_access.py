"""Who reaches what: sockets, TCP and TLS, the rings, and what a confined nbdkit can do."""
import contextlib
import errno
import mmap
import os
import socket
import stat
import struct
import subprocess
from pathlib import Path

import nbd
import pytest

from harness import BUILD, DAEMON, MIB, PLUGIN, free_port, noise, run, wait_for
from howto import blocks, client_of, shell, shell_in_background

NOBODY = 65534


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def is_refused(host, uri):
    try:
        host.connect(uri=uri).pread(512, 0)
    except nbd.Error:
        return True
    return False


def psk_file(host, name, seed):
    path = host.folder / name
    path.with_suffix(".new").write_text(f"alice:{noise(32, seed).hex()}\n")
    return path.with_suffix(".new").rename(path)


def certificates(folder):
    folder.mkdir()
    for role, template in [("ca", "cn = ca\nca\ncert_signing_key"),
                           ("server", "cn = localhost\nip_address = 127.0.0.1\ntls_www_server"),
                           ("client", "cn = guest\ntls_www_client")]:
        (folder / "template").write_text(f"{template}\nsigning_key\nexpiration_days = 9\n")
        signer = ["-s"] if role == "ca" else ["-c", "--load-ca-certificate", "ca-cert.pem",
                                              "--load-ca-privkey", "ca-key.pem"]
        run("certtool", "-p", "--key-type=ecdsa", "--outfile", f"{role}-key.pem", cwd=folder)
        run("certtool", *signer, "--load-privkey", f"{role}-key.pem", "--template", "template",
            "--outfile", f"{role}-cert.pem", cwd=folder)
    return folder


def test_what_is_private_is_so_under_any_umask(host):
    host.add("a")
    for umask in (0, 0o077):
        host.cache_file.touch()
        host.cache_file.chmod(0o666)
        host.start(umask=umask)
        modes = {name: mode_of(host.folder / name) for name in (
            "cache.img", "run/control.sock", "run/clients/a.sock", "run/rings", "run/state", "run",
            "run/clients")}
        assert list(modes.values()) == [0o600] * 3 + [0o700] * 2 + [0o755] * 2, modes
        host.stop()
        run("rm", "-r", host.folder / "run")


def test_a_socket_opens_to_its_owner_or_group_alone(host, root):
    host.folder.chmod(0o755)
    host.add("own", socket_owner="nobody"), host.add("closed")
    host.add("shared", socket_group=NOBODY, socket_mode="0660")
    host.start()
    for name, status in [("own", 0), ("shared", 0), ("closed", 1)]:
        run("nbdinfo", "--size", host.uri(name), user=NOBODY, group=NOBODY, status=status)
    host.clients["own"].pop("socket_owner")
    host.reload()
    run("nbdinfo", "--size", host.uri("own"), user=NOBODY, group=NOBODY, status=1)


def test_a_socket_leads_to_no_other_disk_and_forges_no_log_line(host):
    host.add("a"), host.add("b")
    host.start()
    for name in ["b", "../rings/b", "%0Anbdcached:%20forged"] + ["b"] * 40:
        assert is_refused(host, f"nbd+unix:///{name}?socket={host.socket('a')}")
    wait_for(lambda: "left out" in host.log)
    assert host.log.count("no export") <= 20 and "\nnbdcached: forged" not in host.log


def test_freed_space_never_shows_through(host):
    host.add("secret", write_policy="wb")
    host.start()
    host.connect("secret").pwrite(b"\xee" * 30 * MIB, 0)
    host.clients = {}
    host.add("next", write_policy="wb")
    host.reload()
    handle = host.connect("next")
    for offset in range(700, 8 * MIB, 4096):
        handle.pwrite(b"x", offset)
    assert set(handle.pread(8 * MIB, 0)) == {0, ord("x")}
    host.kill()
    host.start()
    assert set(host.connect("next").pread(8 * MIB, 0)) == {0, ord("x")}


def test_garbage_in_a_ring_ends_that_connection_only(host):
    host.add("a")
    host.start()
    handle = host.connect("a")
    with socket.socket(socket.AF_UNIX) as plugin:
        plugin.connect(str(host.folder / "run/rings/a.sock"))
        memory = socket.recv_fds(plugin, 99, 1)[1][0]
        with mmap.mmap(memory, 8192) as ring:
            ring[64:] = b"\xff" * (8192 - 64)
            ring[:8] = struct.pack("Q", 1)
        os.close(memory)
        plugin.send(b"!")
        assert plugin.recv(1) == b""
    assert handle.pread(4, 0) == bytes(4) and "broke the ring's protocol" in host.log


def ask_through_a_raw_ring(plugin, ring, command):
    """Submits a request for the first four bytes in slot 0, and gives its errno."""
    ring[64:88] = struct.pack("QIHHiI", 0, 4, command, 0, 0, 0)
    ring[:8] = struct.pack("Q", 1)
    plugin.send(b"!")
    wait_for(lambda: struct.unpack("I", ring[84:88]) == (2,))
    return struct.unpack("i", ring[80:84])[0]


def test_a_read_only_disk_refuses_changes_in_a_raw_ring_and_has_no_writer(host):
    read, write, trim, zero = 0, 1, 3, 4
    disk = host.add("a", data=b"base", read_only=True, single_writer=True)
    host.start()
    with contextlib.ExitStack() as stack:
        for process in (101, 102):
            plugin = stack.enter_context(socket.socket(socket.AF_UNIX))
            plugin.connect(str(host.folder / "run/rings/a.sock"))
            memory = socket.recv_fds(plugin, 99, 1)[1][0]
            ring = stack.enter_context(mmap.mmap(memory, 8192))
            os.close(memory)
            ring[16:52] = struct.pack("II24xI", 1, process, 1)
            assert [ask_through_a_raw_ring(plugin, ring, command)
                    for command in (write, trim, zero, read)] == [errno.EROFS] * 3 + [0]
        status = host.status("a")
        assert status["connections"] == 2 and status["refused_writes"] == 0
    assert host.connect("a").pread(4, 0) == disk.read_bytes()[:4] == b"base"


def test_a_plugin_logs_why_its_disk_is_refused(host):
    disk = host.add("a")
    host.start()
    host.ctl("release", "a")
    disk.rename(host.folder / "away")
    reason = f"the disk is not served: cannot open {disk}"
    assert reason in run("nbdkit", "-U", "-", PLUGIN, "a", f"run_dir={host.folder}/run",
                         "--run", 'nbdinfo --size "$uri"', status=1).stderr
    assert is_refused(host, host.uri("a"))
    wait_for(lambda: reason in host.log)
    assert 'nbdcache_client_error{client="a"} 1' in host.ctl("metrics").stdout
    (host.folder / "away").rename(disk)
    assert not is_refused(host, host.uri("a"))
    assert 'nbdcache_client_error{client="a"} 0' in host.ctl("metrics").stdout


@pytest.mark.parametrize("how, works", [
    ("not", "key read write connect signal unlink fork"), ("fully", "confined"),
    ("key", "confined key")])
def test_what_a_confined_nbdkit_can_do(host, how, works):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(host.folder / "other.sock"))
        listener.listen()
        done = run(BUILD / "tests/e2e/confined", host.disk("key"), host.disk("other"),
                   listener.getsockname(), how)
    if how == "key" and done.stdout.split() == ["key", "read"]:
        pytest.skip("this kernel has no Landlock")
    assert done.stdout.split() == works.split()


def test_every_thread_of_the_daemons_nbdkit_is_confined(host):
    def filters(task):
        return int((task / "status").read_text().split("Seccomp_filters:")[1].split()[0])
    host.add("a")
    host.start()
    handle = host.connect("a")
    handle.pread(512, 0)
    tasks = list(Path(f"/proc/{host.status('a')['nbdkit_pid']}/task").iterdir())
    assert len(tasks) > 2 and {filters(task) for task in tasks} == {filters(Path("/proc/self")) + 1}


def test_tcp_with_a_key_as_the_manual_says(host):
    address = f"127.0.0.1:{free_port()}"
    here = {"/etc/nbdcache": host.folder, "/hdd": host.folder, "192.0.2.1:10809": address}
    make_key, config, use = blocks("docs/security.md", "TCP")
    shell(host, make_key, here)
    host.disk("web", data=b"hello")
    host.clients = dict([client_of(config, here)])
    host.start()
    assert "with TLS" in shell(host, use, here).stdout
    local = host.connect("web")

    def uri(keys):
        return f"nbds://alice@{address}/?tls-psk-file={host.folder / keys}"
    psk_file(host, "old.psk", 1)
    assert is_refused(host, f"nbd://{address}/web") and is_refused(host, uri("old.psk"))
    remote = host.connect(uri=uri("web.psk"))
    host.reload()
    assert remote.pread(5, 0) == b"hello"

    (host.folder / "web.psk").rename(host.folder / "old.psk")
    psk_file(host, "web.psk", 2)
    host.reload()
    with pytest.raises(nbd.Error):
        remote.pread(5, 0)
    assert is_refused(host, uri("old.psk")) and not is_refused(host, uri("web.psk"))
    host.clients["web"] = {"backing": "web.raw"}
    host.reload()
    assert is_refused(host, uri("web.psk")) and local.pread(5, 0) == b"hello"


def test_tcp_with_certificates_wants_one_of_the_guest(host):
    address, keys = f"127.0.0.1:{free_port()}", certificates(host.folder / "keys")
    strangers = certificates(host.folder / "strangers")
    (strangers / "ca-cert.pem").write_bytes((keys / "ca-cert.pem").read_bytes())
    host.add("a", listen=address, tls_certificates="keys")
    host.start()
    handle = host.connect(uri=f"nbds://{address}/?tls-certificates={keys}")
    handle.pwrite(noise(4 * MIB), 0)
    assert handle.pread(4 * MIB, 0) == noise(4 * MIB)
    assert is_refused(host, f"nbds://{address}/?tls-certificates={strangers}")
    (strangers / "client-cert.pem").unlink()
    assert is_refused(host, f"nbds://{address}/?tls-certificates={strangers}")


def test_a_taken_port_is_named_and_tried_again(host):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = "127.0.0.1:%d" % taken.getsockname()[1]
        host.add("a", listen=address, tls=False)
        host.start()
        assert f"cannot listen on {address}" in host.reload(status=1).stderr
        assert host.connect("a").pread(1, 0) == b"\0"
    wait_for(lambda: host.status("a")["listen"] == address)
    assert not is_refused(host, f"nbd://{address}/a") and "error" not in host.status("a")


@pytest.mark.parametrize("keys, message", [
    ({"listen": "127.0.0.1:9"}, "needs tls_psk or tls_certificates"),
    ({"listen": "10809", "tls": False}, "a numeric address and a port"),
    ({"listen": "127.0.0.1:65536", "tls": False}, "a numeric address and a port"),
    ({"listen": "[::1]:9", "tls_psk": "absent"}, "No such file"),
    ({"listen": "[::1]:9", "tls_certificates": "."}, "ca-cert.pem"),
    ({"listen": "[::1]:9", "tls_psk": "a.raw", "tls": False}, "remove one"),
    ({"tls_psk": "a.raw"}, "no address")])
def test_tcp_is_never_opened_by_a_mistake(host, keys, message):
    host.add("a", **keys)
    assert message in host.refusal("--check")


@pytest.mark.parametrize("kind", ["psk", "certificates"])
def test_a_backing_server_with_tls(host, kind):
    port, disk = free_port(), host.disk("store")
    keys = psk_file(host, "keys.psk", 0) if kind == "psk" else certificates(host.folder / "keys")
    host.spawn("nbdkit", "-f", "-i", "127.0.0.1", "-p", port, "-P", host.folder / "pid",
               "--tls=require", f"--tls-{kind}={keys}", "file", disk, stderr=subprocess.DEVNULL)
    wait_for((host.folder / "pid").exists)
    here = {"store:10809": f"127.0.0.1:{port}", "/etc/nbdcache/keys.psk": keys}
    if kind == "certificates":
        here["tls-psk-file"] = "tls-certificates"
    host.clients = dict([client_of(blocks("docs/hosts.md", "A server with TLS")[0], here)])
    host.start()
    handle = host.connect("web")
    for seed in range(8):
        handle.pwrite(noise(4 * MIB, seed), seed * 4 * MIB)
    assert all(handle.pread(4 * MIB, seed * 4 * MIB) == noise(4 * MIB, seed) for seed in range(8))
    host.stop()
    assert disk.read_bytes() == b"".join(noise(4 * MIB, seed) for seed in range(8))


def test_odd_paths_stay_text(host):
    odd = host.folder / "a b;$(touch x)'\n"
    odd.mkdir()
    disk = host.disk("d").rename(odd / "-d`touch x`.raw")
    host.launch(DAEMON, "--cache", odd / "c", "--size", "8M", "--run-dir", odd, disk, cwd=odd)
    uri = wait_for(lambda: [line for line in host.log.splitlines() if line.startswith("nbd+")])[0]
    assert host.connect(uri=uri).pread(1, 0) == b"\0" and not (odd / "x").exists()
    assert all(line.startswith(("nbdcached: ", "nbd+unix")) for line in host.log.splitlines())


def test_the_users_own_nbdkit_lists_exports_and_waits_a_bounded_time(host):
    assert "run_dir=" in run("nbdkit", PLUGIN, "--help").stdout
    assert "name=nbdcache" in run("nbdkit", PLUGIN, "--dump-plugin").stdout
    host.add("a"), host.add("b")
    host.start()
    shell_in_background(host, blocks("docs/vms.md", "Your own nbdkit")[0],
                        {"/run/nbdcache": "run", " nbdcache ": f" -P pid {PLUGIN} timeout=1 "},
                        stderr=subprocess.DEVNULL)
    wait_for((host.folder / "pid").exists)
    listing = run("nbdinfo", "--list", f"nbd+unix://?socket={host.folder}/all.sock").stdout
    assert 'export="a"' in listing and 'export="b"' in listing
    handle = host.connect(uri=f"nbd+unix:///a?socket={host.folder}/all.sock")
    host.kill()
    with pytest.raises(nbd.Error):
        handle.pread(1, 0)
    host.start()
    assert handle.pread(1, 0) == b"\0"
