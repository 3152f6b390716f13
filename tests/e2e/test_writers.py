"""Two guests on one disk. This process is one of them, and qemu-io is the other."""
import mmap
import os
import signal
import socket
import struct
import subprocess

import nbd
import pytest

from harness import DAEMON, KIB, PLUGIN, errno_of, free_port, run, wait_for

BLOCK = 4 * KIB


def qemu_io(uri, *commands, status=0):
    words = [word for command in commands for word in ("-c", command)]
    return run("qemu-io", "-f", "raw", "-d", "unmap", *words, uri, status=status).stdout


def lasting_writer(host, uri):
    """A qemu-io that has written to block 0, and stays connected until its input ends."""
    process = host.spawn("qemu-io", "-f", "raw", uri, text=True, stdin=subprocess.PIPE,
                         stdout=subprocess.PIPE)
    process.stdin.write("write -P 7 0 4k\n")
    process.stdin.flush()
    assert "wrote 4096" in process.stdout.readline()
    return process


def connect_from(address, port):
    with socket.create_connection(("127.0.0.1", port), source_address=(address, 0)) as stream:
        handle = nbd.NBD()
        handle.connect_socket(stream.detach())
        return handle


def problems(host):
    return " ".join(host.ctl("status").stdout.split("health: ")[0].split())


def metric(host, name):
    return next(float(line.split()[1]) for line in host.ctl("metrics").stdout.splitlines()
                if line.startswith(f'nbdcache_{name}{{client="a"}}'))


def test_a_second_process_reads_but_changes_nothing(host):
    host.add("a", single_writer=True)
    host.start()
    second = host.connect("a")
    first = lasting_writer(host, host.uri("a"))
    assert errno_of(second.pwrite, b"x" * BLOCK, 0) == "EPERM"
    assert errno_of(second.zero, BLOCK, 0) == errno_of(second.trim, BLOCK, 0) == "EPERM"
    second.flush()
    assert second.pread(BLOCK, 0) == b"\7" * BLOCK
    status = host.status("a")
    assert status["single_writer"] and not status["writer_conflict"]
    assert status["refused_writes"] == metric(host, "refused_writes_total") == 3
    assert f"from process {os.getpid()}, since process {first.pid} writes" in host.log
    assert "PROBLEM: a has refused 3 writes" in problems(host)


def test_a_flood_of_refused_writes_is_counted_but_not_all_logged(host):
    host.add("a", single_writer=True)
    host.start()
    lasting_writer(host, host.uri("a"))
    second = host.connect("a")
    assert {errno_of(second.pwrite, b"x", 0) for _ in range(200)} == {"EPERM"}
    assert host.status("a")["refused_writes"] == 200 and host.log.count("refused a write") < 100


def test_the_writer_keeps_the_disk_through_any_of_its_connections(host):
    host.add("a", single_writer=True)
    host.start()
    one, two, idle = host.connect("a"), host.connect("a"), host.connect("a")
    one.pwrite(b"1", 0), two.pwrite(b"2", 1)
    one.shutdown(), two.shutdown()
    wait_for(lambda: host.status("a")["connections"] == 1)
    assert "not permitted" in qemu_io(host.uri("a"), "write 0 4k", status=1)
    host.connect("a").pwrite(b"3", 2)
    assert idle.pread(3, 0) == b"123"


@pytest.mark.parametrize("single_writer", [True, False])
def test_the_disk_passes_on_when_the_writer_leaves(host, single_writer):
    host.add("a", single_writer=single_writer)
    host.start()
    successor = host.connect("a")
    lasting_writer(host, host.uri("a")).kill()
    successor.pwrite(b"x" * BLOCK, 0)
    status = host.status("a")
    assert not status["writer_conflict"] and status["refused_writes"] == 0
    assert not problems(host) and "both write" not in host.log


def test_a_refused_process_writes_once_the_writer_has_gone(host):
    host.add("a", single_writer=True)
    host.start()
    first, second = lasting_writer(host, host.uri("a")), host.connect("a")
    assert errno_of(second.pwrite, b"x", 0) == "EPERM"
    first.kill()
    wait_for(lambda: host.status("a")["connections"] == 1)
    second.pwrite(b"x", 0)
    qemu_io(host.uri("a"), "write 0 4k", status=1)


def test_two_writers_are_a_problem_until_all_have_left(host):
    host.add("a")
    host.start()
    first, second = lasting_writer(host, host.uri("a")), host.connect("a")
    assert second.pread(1, 0) == b"\7" and not problems(host)
    second.pwrite(b"x", 0), second.pwrite(b"y", 1)
    assert second.pread(3, 0) == b"xy\7"
    assert host.log.count(f"process {first.pid} and process {os.getpid()} both write") == 1
    assert "PROBLEM: a has been written by two processes" in problems(host)
    assert metric(host, "writer_conflict") == 1
    first.kill()
    wait_for(lambda: host.status("a")["connections"] == 1)
    assert host.status("a")["writer_conflict"]
    second.shutdown()
    wait_for(lambda: not host.status("a")["writer_conflict"])


def test_a_reload_turns_single_writer_on_and_off(host):
    host.add("a")
    host.start()
    first = host.connect("a")
    first.pwrite(b"x", 0)
    for single_writer in (True, False):
        host.clients["a"]["single_writer"] = single_writer
        host.reload()
        qemu_io(host.uri("a"), "write 0 4k", status=int(single_writer))
        first.pwrite(b"x", 0)


def test_over_tcp_each_address_is_one_writer(host):
    port = free_port()
    host.add("a", single_writer=True, listen=f"127.0.0.1:{port}", tls=False)
    host.start()
    one, two, other = (connect_from(f"127.0.0.{last}", port) for last in (1, 1, 2))
    one.pwrite(b"1", 0), two.pwrite(b"2", 1)
    assert errno_of(other.pwrite, b"x", 0) == errno_of(host.connect("a").pwrite, b"x", 0) == "EPERM"
    assert "from host 127.0.0.2, since host 127.0.0.1 writes" in host.log
    assert other.pread(2, 0) == b"12"


def test_an_nbdkit_of_ones_own_is_no_way_round(host):
    host.add("a", single_writer=True)
    host.start()
    _, uri = host.server("own", PLUGIN, "a", f"run_dir={host.folder}/run")
    direct = host.connect("a")
    direct.pwrite(b"1", 0)
    host.connect(uri=uri).pwrite(b"2", 1)
    qemu_io(uri, "write 0 4k", status=1)
    assert direct.pread(2, 0) == b"12"


def test_a_plugin_that_names_no_peer_is_served_with_a_warning(host):
    host.add("a", single_writer=True)
    host.start()
    with socket.socket(socket.AF_UNIX) as plugin:
        plugin.connect(str(host.folder / "run/rings/a.sock"))
        memory = socket.recv_fds(plugin, 99, 1)[1][0]
        with mmap.mmap(memory, 8192) as ring:
            # A zero request in slot 0; its error and its state follow the descriptor.
            ring[64:80] = struct.pack("QIHH", 0, BLOCK, 4, 0)
            ring[:8] = struct.pack("Q", 1)
            plugin.send(b"!")
            wait_for(lambda: struct.unpack("iI", ring[80:88]) == (0, 2))
        os.close(memory)
        assert "the writer is an unknown process" in host.log
        assert errno_of(host.connect("a").pwrite, b"x", 0) == "EPERM"


def test_guests_outside_the_daemons_pid_namespace_are_served_with_a_warning(host, root):
    apart = ["unshare", "--pid", "--mount-proc", f"--kill-child={signal.SIGKILL.name}"]
    if subprocess.run([*apart, "true"], check=False).returncode:
        pytest.skip("this system gives no pid namespace")
    host.add("a", single_writer=True)
    host.start(prefix=apart)
    one, two = host.connect("a"), host.connect("a")
    one.pwrite(b"1", 0), two.pwrite(b"2", 1)
    assert "the writer is a process of user 0" in host.log


@pytest.mark.parametrize("key, value, says", [
    ("release_after", "soon", 'or "never"'), ("release_after", "-1s", 'or "never"'),
    ("release_after", True, 'or "never"'), ("single_writer", "maybe", "true")])
def test_a_bad_value_names_the_good_ones(host, key, value, says):
    host.add("a", **{key: value})
    host.write_config()
    text = run(DAEMON, "-c", host.config, "--check", status=1).stderr
    assert key in text and says in text
