"""Guests that cannot reconnect, behind an nbdkit that outlives its daemon."""
import os
import signal
import socket
import struct
from pathlib import Path

import nbd
import pytest

from harness import (KIB, MIB, PLUGIN, errno_of, free_port, is_gone, noise, run, suspend,
                     wait_for)


def serve(host, **options):
    """Gives a guest that has written, and its nbdkit."""
    host.add("a", **options)
    host.start()
    guest = host.connect("a")
    guest.pwrite(b"mine", 0)
    return guest, host.status("a")["nbdkit_pid"]


def is_listening(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def begin_write(guest, data, offset=0):
    cookie = guest.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset)
    while guest.aio_get_direction() & nbd.AIO_DIRECTION_WRITE:
        guest.poll(-1)
    return cookie


def finish(guest, *cookies):
    for cookie in cookies:
        while not guest.aio_command_completed(cookie):
            guest.poll(-1)


def await_quiet(pid):
    """Until each thread of that nbdkit sleeps, it may not have taken in what was sent to it."""
    def sleeps():
        return all(stat.read_text().rsplit(") ", 1)[1][0] == "S"
                   for stat in Path(f"/proc/{pid}/task").glob("*/stat"))
    wait_for(lambda: sleeps() and sleeps() and sleeps())


def assert_hung_up(guest, pid):
    with pytest.raises(nbd.Error) as caught:
        guest.pwrite(b"late", 0)
    assert caught.value.errno in ("ENOTCONN", "EPIPE", "ECONNRESET", None)
    assert guest.aio_is_dead() or guest.aio_is_closed()
    wait_for(lambda: is_gone(pid), 20)


@pytest.mark.threads
@pytest.mark.parametrize("policy", ["wb", "wt"])
def test_fio_verifies_its_data_across_kills(host, policy):
    host.add("a", 16 * MIB, write_policy=policy)
    host.start()
    fio = host.spawn("fio", "--name=w", "--thread", "--ioengine=nbd", f"--uri={host.uri('a')}",
                     "--rw=randwrite", "--bssplit=4k/80:64k/18:2m/2", "--iodepth=16", "--size=8m",
                     "--numjobs=2", "--offset_increment=8m", "--verify=crc32c", "--loops=9999",
                     "--verify_fatal=1", "--exitall_on_error", "--output=fio.log", cwd=host.folder)
    pid = wait_for(lambda: host.status("a")["nbdkit_pid"])

    def works(counter):
        assert fio.poll() is None, (host.folder / "fio.log").read_text() + host.log
        return host.status("a")[counter] > 100
    for counter in ["write_requests", "read_requests"] * 3:
        wait_for(lambda: works(counter))
        host.kill()
        host.start()
    wait_for(lambda: works("write_requests") and works("read_requests"))
    assert host.status("a")["nbdkit_pid"] == pid and host.status("a")["connections"] == 2
    host.stop()
    wait_for(lambda: is_gone(pid), 5)
    assert not list(host.folder.glob("run/rings/*"))


def test_held_writes_land_in_the_order_in_which_they_came(host):
    first, pid = serve(host)
    guests, expected, cookies = [first, host.connect("a")], bytearray(4 * MIB), []
    suspend(host.daemon.pid)
    for turn, length in enumerate([4 * MIB, 3 * MIB, 2 * MIB, MIB, 64 * KIB, 4 * KIB, 512]):
        offset = (4 * MIB - length) // 2 + turn
        expected[offset:offset + length] = noise(length, turn)
        cookies.append(begin_write(guests[turn % 2], noise(length, turn), offset))
        await_quiet(pid)
        if turn == 3:
            host.kill()
    host.start()
    for turn, cookie in enumerate(cookies):
        finish(guests[turn % 2], cookie)
    assert first.pread(4 * MIB, 0) == expected


def test_a_new_connection_writes_after_what_was_held(host):
    old, pid = serve(host)
    host.kill()
    held = begin_write(old, noise(8 * MIB))
    await_quiet(pid)
    suspend(pid)
    host.start()
    new = host.connect("a")
    later = begin_write(new, b"later", 8 * MIB - 5)
    await_quiet(host.status("a")["nbdkit_pid"])
    assert new.pread(4, 0) == b"mine"
    os.kill(pid, signal.SIGCONT)
    finish(old, held), finish(new, later)
    assert new.pread(8 * MIB, 0) == noise(8 * MIB)[:-5] + b"later"


def test_an_nbdkit_that_does_not_return_is_shut_out(host):
    old, pid = serve(host)
    host.kill()
    begin_write(old, b"held")
    await_quiet(pid)
    suspend(pid)
    host.start()
    host.write("a", b"next")
    os.kill(pid, signal.SIGCONT)
    wait_for(lambda: is_gone(pid), 20)
    assert host.read("a", 4) == b"next" and "does not answer" in host.log


def test_a_guest_on_its_way_back_counts_as_connected(host):
    host.add("a", data=b"mine")
    host.disk("other")
    host.start()
    guest, pid = host.connect("a"), host.status("a")["nbdkit_pid"]
    host.kill()
    await_quiet(pid)
    suspend(pid)
    host.start()
    assert "a guest is connected" in host.ctl("release", "a", status=1).stderr
    host.clients["a"]["backing"] = "other.raw"
    assert "backing" in host.reload(status=1).stderr
    os.kill(pid, signal.SIGCONT)
    assert guest.pread(4, 0) == b"mine"


@pytest.mark.parametrize("stalls", [False, True])
def test_only_an_nbdkit_that_stalls_while_it_resends_is_shut_out(host, stalls):
    gate = host.folder / "gate"
    _, uri = host.server(
        "server", "eval", "get_size=echo 16M", "thread_model=echo parallel", "flush=true",
        "pread=head -c $3 /dev/zero",
        f"pwrite=cat > /dev/null; touch {gate}.reached; while [ -e {gate} ]; do sleep 0.1; done")
    host.clients["a"] = {"backing": uri, "write_policy": "wt"}
    host.start()
    old, pid = host.connect("a"), host.status("a")["nbdkit_pid"]
    host.kill()
    gate.touch()
    held = begin_write(old, b"held")
    await_quiet(pid)
    host.start()
    wait_for(gate.with_suffix(".reached").exists)
    if stalls:
        suspend(pid)
        gate.unlink()
        host.write("a", b"next")
        assert is_gone(pid) and "does not answer" in host.log
    else:
        # The disk takes longer than the daemon would wait for a silent nbdkit.
        assert old.poll(11_000) == 0
        gate.unlink()
        finish(old, held)


def test_an_idle_guest_comes_back_and_keeps_its_disk_and_its_right_to_write(host):
    writer, pid = serve(host, single_writer=True, release_after="0s")
    guest = host.connect("a")
    writer.shutdown()
    wait_for(lambda: host.status("a")["connections"] == 1)
    for _ in range(2):
        host.kill()
        host.start()
        run("qemu-io", "-f", "raw", "-c", "write 0 4k", host.uri("a"), status=1)
        assert host.status("a")["refused_writes"] == 1
        assert "a guest is connected" in host.ctl("release", "a", status=1).stderr
    guest.pwrite(b"more", 4)
    assert guest.pread(8, 0) == b"minemore" and host.status("a")["nbdkit_pid"] != pid
    assert "Seccomp:\t2" in Path(f"/proc/{pid}/status").read_text()
    guest.shutdown()
    wait_for(lambda: is_gone(pid), 20)
    host.await_release("a")


@pytest.mark.parametrize("timeout", ["0s", "1s"])
def test_if_no_daemon_comes_it_hangs_up_without_a_reply(host, timeout):
    guest, pid = serve(host)
    host.clients["a"]["restart_timeout"] = timeout
    host.reload()
    host.kill()
    assert_hung_up(guest, pid)
    host.start()
    assert host.read("a", 4) == b"mine" and len(list(host.folder.glob("run/rings/*@*"))) == 1


def test_an_nbdkit_that_is_stopped_when_the_daemon_dies_is_not_left_behind(host):
    """The daemon itself stops an idle one for a moment, before it ends it."""
    guest, pid = serve(host)
    guest.shutdown()
    suspend(pid)
    host.kill()
    wait_for(lambda: is_gone(pid), 20)


def test_an_nbdkit_whose_guest_leaves_during_an_outage_does_not_wait_for_a_daemon(host):
    guest, pid = serve(host, restart_timeout="1h")
    host.kill()
    wait_for(lambda: not is_listening(host.socket("a")))
    guest.shutdown()
    wait_for(lambda: is_gone(pid), 20)


def test_a_restart_minds_a_guest_that_has_yet_to_return_from_the_last(host):
    host.add("neighbour")
    guest, pid = serve(host, write_policy="wb", release_after="0s")
    suspend(pid)
    host.ctl("restart")
    client = host.clients.pop("a")
    host.write_config()
    assert "client a" in host.ctl("restart", status=1).stderr
    host.clients["a"] = client
    host.write_config()
    host.ctl("restart")
    assert host.status("a")["connections"] == 0
    run("qemu-io", "-f", "raw", "-c", "write 0 4k", host.folder / "a.raw", status=1)
    os.kill(pid, signal.SIGCONT)
    guest.pwrite(b"more", 4)
    assert guest.pread(8, 0) == b"minemore"


def overwrite(host, disk):
    with open(disk, "r+b") as image:
        image.write(noise(MIB))


def replace(host, disk):
    host.disk("other", data=b"mine").rename(disk)


def shrink(host, disk):
    os.truncate(disk, MIB)


def make_read_only(host, disk):
    host.clients["a"]["read_only"] = True


def change_cache(host, disk):
    host.cache_file.unlink()


def discard(host, disk):
    host.ctl("recover", "--discard", "a")


def remove_client(host, disk):
    del host.clients["a"]


@pytest.mark.parametrize("policy, act", [
    *[("wt", act) for act in (overwrite, replace, shrink, make_read_only, remove_client)],
    *[("wb", act) for act in (replace, change_cache, discard)]])
def test_a_guest_is_not_given_another_disk_than_it_had(host, policy, act):
    host.add("neighbour")
    guest, pid = serve(host, write_policy=policy)
    disk = host.folder / "a.raw"
    host.kill()
    act(host, disk)
    host.start()
    assert_hung_up(guest, pid)
    host.ctl("stop", "--keep-dirty"), host.daemon.wait()
    assert disk.read_bytes()[:4] != b"late"


def test_a_disk_that_has_only_grown_is_the_same(host):
    guest, _ = serve(host, write_policy="wb")
    host.kill()
    os.truncate(host.folder / "a.raw", 64 * MIB)
    host.start()
    assert guest.pread(4, 0) == b"mine"


def test_a_guest_does_not_go_on_after_its_writes_were_lost(host):
    disk = host.disk("a")
    server, uri = host.server("server", "file", disk)
    host.clients["a"] = {"backing": uri, "write_policy": "wt", "timeout": "1s"}
    host.start()
    _, own = host.server("own", PLUGIN, "a", f"run_dir={host.folder}/run")
    guest = host.connect(uri=own)
    guest.pwrite(b"lost", 5 * MIB + 12345)
    server.kill(), server.wait()
    host.stop("--keep-dirty", status=1)
    host.server("server", "file", disk)
    host.start()
    assert errno_of(guest.pread, 4, 0) == "EIO"
    assert host.connect(uri=own).pread(4, 0) == bytes(4)


def test_a_guest_does_not_go_on_after_its_loss_was_accepted(host):
    disk = host.disk("a")
    server, uri = host.server("server", "file", disk)
    host.clients["a"] = {"backing": uri, "write_policy": "wt", "timeout": "1s"}
    host.start()
    _, own = host.server("own", PLUGIN, "a", f"run_dir={host.folder}/run")
    host.connect("a").pwrite(b"lost", 5 * MIB + 12345)
    server.kill(), server.wait()
    host.stop("--keep-dirty", status=1)
    host.server("server", "file", disk)
    host.start()
    guest = host.connect(uri=own)
    assert errno_of(guest.flush) == "EIO"
    host.ctl("release", "--force", "a")
    assert errno_of(guest.flush) == "EIO"
    host.connect(uri=own).flush()


@pytest.mark.parametrize("how", ["release", "stop", "removal"])
def test_the_new_daemon_can_end_old_connections(host, how):
    guest, pid = serve(host)
    host.kill()
    host.start()
    assert guest.pread(4, 0) == b"mine"
    suspend(pid)
    if how == "removal":
        del host.clients["a"]
        host.reload()
    else:
        host.stop() if how == "stop" else host.ctl("release", "--force", "a")
    assert_hung_up(guest, pid)
    assert (host.folder / "a.raw").read_bytes()[:4] == b"mine"


def test_a_port_goes_to_the_new_daemon_and_new_keys_end_old_connections(host):
    port, keys = free_port(), host.folder / "keys.psk"
    keys.write_text(f"alice:{'5a' * 32}\n")
    uri = f"nbds://alice@127.0.0.1:{port}/?tls-psk-file={keys}"
    serve(host, listen=f"127.0.0.1:{port}", tls_psk=keys)
    guest = host.connect(uri=uri)
    host.kill()
    host.start()
    assert guest.pread(4, 0) == b"mine" == host.connect(uri=uri).pread(4, 0)
    host.kill()
    keys.write_text(f"alice:{'6b' * 32}\n")
    host.start()
    assert errno_of(guest.pread, 4, 0) != "EIO"
    assert host.connect(uri=uri).pread(4, 0) == b"mine"


def test_a_daemon_with_another_protocol_gets_no_request(host):
    guest, pid = serve(host)
    host.kill()
    directory = os.open(host.folder / "run/rings", os.O_PATH)
    host.cleanup.callback(os.close, directory)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as door:
        door.connect(f"/proc/self/fd/{directory}/{next(host.folder.glob('run/rings/a@*')).name}")
        door.send(struct.pack("II", 0, 999))
        assert door.recv(8) == b""
    assert_hung_up(guest, pid)


def test_the_users_own_nbdkit_comes_back_by_itself_but_not_after_a_release(host):
    host.add("a")
    host.start()
    guest = host.connect(uri=host.server("own", PLUGIN, "a", f"run_dir={host.folder}/run")[1])
    guest.pwrite(b"mine", 0)
    host.kill()
    host.start()
    wait_for(lambda: host.status("a")["connections"] == 1)
    host.ctl("release", "--force", "a")
    run("qemu-img", "info", host.folder / "a.raw")
    assert host.status("a")["disk"] == "released" and guest.pread(4, 0) == b"mine"
