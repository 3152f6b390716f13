"""The direct frontend with peers that are slow, silent or malformed, and beside nbdkit."""
import json
import re
import socket
import struct
from pathlib import Path

import nbd
import pytest

from harness import MIB, errno_of, free_port, noise, run, wait_for

READ, WRITE = 0, 1
FLAGS, GO = struct.pack(">I", 3), b"IHAVEOPT" + struct.pack(">IIIH", 7, 6, 0, 0)


@pytest.fixture
def host(host):
    host.defaults["frontend"] = "direct"
    host.add("a", 64 * MIB, noise(MIB))
    return host


def request(kind, offset, length, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, 0, kind, cookie, offset, length)


class Peer:
    def __init__(self, host, go=True):
        self.socket = host.cleanup.enter_context(socket.socket(socket.AF_UNIX))
        self.socket.settimeout(60)
        self.socket.connect(str(host.socket("a")))
        self.send = self.socket.sendall
        self.take = host.cleanup.enter_context(self.socket.makefile("rb")).read
        assert self.take(18) == b"NBDMAGICIHAVEOPT\0\3"
        if go:
            self.send(FLAGS + GO)
            assert (self.option_reply(), self.option_reply()) == (3, 1)

    def option_reply(self):
        kind, length = struct.unpack(">12xII", self.take(20))
        self.take(length)
        return kind

    def reply(self):
        """Gives the error and the cookie."""
        return struct.unpack(">4xIQ", self.take(16))


def test_both_frontends_offer_the_same_and_give_the_same_errors(host):
    for name, frontend in (("d", "direct"), ("n", "nbdkit")):
        host.add(name, MIB, frontend=frontend)
        host.add(name + "ro", MIB, frontend=frontend, read_only=True)
    host.start()

    def behaviour(name):
        export = json.loads(run("nbdinfo", "--json", host.uri(name)).stdout)["exports"][0]
        handle = host.connect(name)
        handle.set_strict_mode(0)
        return ({key: value for key, value in export.items() if key not in ("export-name", "uri")},
                errno_of(handle.pread, 2, MIB - 1), errno_of(handle.pwrite, b"xx", MIB - 1),
                errno_of(handle.zero, 2, MIB - 1), errno_of(handle.trim, 2, MIB - 1),
                errno_of(handle.pread, 1, 0, nbd.CMD_FLAG_NO_HOLE))
    assert behaviour("d") == behaviour("n") and behaviour("dro") == behaviour("nro")


def test_malformed_and_silent_peers_cost_only_their_own_connections(host):
    host.start()
    guest = host.connect("a")
    for go, garbage in ((False, b"\xff" * 4), (False, FLAGS + b"x" * 16), (True, b"x" * 28)):
        peer = Peer(host, go)
        peer.send(garbage)
        assert peer.take(1) == b""
    silent = [Peer(host, go=False) for _ in range(70)]
    assert silent[0].take(1) == b""
    assert guest.pread(9, 0) == host.read("a", 9) == noise(MIB)[:9]


def test_a_peer_that_never_reads_takes_bounded_memory(host):
    host.start()
    peer = Peer(host)
    peer.send(request(READ, 0, 32 * MIB) * 100)
    wait_for(lambda: host.status("a")["read_blocks"] >= 2 * 8192)
    assert host.read("a", 9) == noise(MIB)[:9]
    assert host.status("a")["read_blocks"] == 2 * 8192 + 1
    status = Path(f"/proc/{host.daemon.pid}/status").read_text()
    assert int(re.search(r"VmRSS:\s*(\d+)", status)[1]) < 1000 * 1024


def ask_about_export(host):
    handle = nbd.NBD()
    handle.set_opt_mode(True)
    handle.connect_uri(host.uri("a"))
    return handle


def test_list_does_not_open_the_disk_and_info_does_not_keep_it(host):
    host.clients["a"]["release_after"] = "1s"
    host.start()
    host.await_release("a")
    handle, names = ask_about_export(host), []
    handle.opt_list(lambda name, _: names.append(name))
    assert names == ["a"] and host.status("a")["disk"] == "released"
    handle.opt_info()
    assert handle.get_size() == 64 * MIB
    host.await_release("a")
    assert host.status("a")["connections"] == 0
    handle.opt_go()
    assert handle.pread(9, 0) == noise(MIB)[:9]
    assert (host.status("a")["disk"], host.status("a")["connections"]) == ("held", 1)


def test_a_refused_peer_is_told_why_and_may_ask_again(host):
    host.clients["a"]["release_after"] = "1s"
    host.start()
    host.await_release("a")
    disk, away = host.folder / "a.raw", host.folder / "away"
    disk.rename(away)
    assert "No such file" in run("qemu-img", "info", host.uri("a"), status=1).stderr
    handle = ask_about_export(host)
    assert errno_of(handle.opt_go) == "ENOENT" and host.status("a")["connections"] == 0
    away.rename(disk)
    host.reload()
    handle.opt_go()
    assert handle.pread(9, 0) == noise(MIB)[:9]


def test_a_write_that_is_cut_short_changes_nothing(host):
    host.start()
    for length in (4096, MIB):
        peer = Peer(host)
        peer.send(request(WRITE, 2 * MIB, 4, cookie=1) + b"full" +
                  request(WRITE, 0, length, cookie=2) + b"x" * (length - 1))
        peer.socket.shutdown(socket.SHUT_WR)
        assert peer.reply() == (0, 1) and peer.take(1) == b""
    assert host.read("a", 2 * MIB + 4) == noise(MIB) + bytes(MIB) + b"full"


def test_a_peer_may_vanish_with_requests_in_flight(host):
    _, uri = host.server("slow", "--filter=delay", "file", host.folder / "a.raw", "rdelay=200ms")
    host.clients["a"]["backing"] = uri
    host.start()
    peer = Peer(host)
    peer.send(b"".join(request(READ, i * MIB, 4096) for i in range(8)) + b"x" * 28)
    assert peer.take(1) == b""
    wait_for(lambda: host.status("a")["connections"] == 0)
    assert host.status("a")["read_requests"] == 8 and host.read("a", 9) == noise(MIB)[:9]


def test_a_restart_carries_half_done_exchanges(host):
    host.start()
    greeter, writer, refused, reader = Peer(host, go=False), Peer(host), Peer(host), Peer(host)
    greeter.send(FLAGS + GO[:9])
    writer.send(request(WRITE, 40 * MIB, 8, cookie=5) + b"half")
    refused.send(request(WRITE, 64 * MIB, 8, cookie=6) + b"half")
    reader.send(request(READ, 0, 8 * MIB, cookie=7))
    assert reader.reply() == (0, 7)
    host.defaults["frontend"] = "nbdkit"
    host.write_config()
    assert "changes its frontend" in host.ctl("restart", status=1).stderr
    host.defaults["frontend"] = "direct"
    host.write_config()
    host.ctl("restart")
    greeter.send(GO[9:])
    assert (greeter.option_reply(), greeter.option_reply()) == (3, 1)
    writer.send(b"done"), refused.send(b"done")
    assert (writer.reply(), refused.reply()) == ((0, 5), (28, 6))
    assert reader.take(8 * MIB) == noise(MIB) + bytes(7 * MIB)
    assert host.read("a", 8, 40 * MIB) == b"halfdone"


def test_a_second_process_cannot_write_under_single_writer(host):
    host.clients["a"]["single_writer"] = True
    host.start()
    guest = host.connect("a")
    guest.pwrite(b"x", 0)
    run("qemu-io", "-f", "raw", "-c", "write 0 512", host.uri("a"), status=1)
    assert host.status("a")["refused_writes"] == 1


def test_a_reload_changes_the_frontend_only_of_an_unused_client(host):
    host.start()
    guest = host.connect("a")
    host.defaults["frontend"] = "nbdkit"
    assert "keeps its frontend" in host.reload(status=1).stderr
    assert guest.pread(1, 0) and host.status("a")["frontend"] == "direct"
    guest.shutdown()
    wait_for(lambda: host.status("a")["connections"] == 0)
    host.reload()
    assert host.read("a", 1) and host.status("a")["nbdkit_pid"]


def test_nbdkit_is_needed_only_for_tcp(host):
    host.start(env={"PATH": str(host.folder)})
    host.write("a", b"x")
    address = f"127.0.0.1:{free_port()}"
    host.clients["a"].update(listen=address, tls=False)
    assert "needs nbdkit" in host.reload(status=1).stderr
    host.stop()
    host.start()
    assert host.connect(uri=f"nbd://{address}/a").pread(1, 0) == host.read("a", 1) == b"x"
