"""Daemons, nbdkits and guests that are killed."""
import fcntl
import os
import signal
import socket
import subprocess
import threading

import nbd
import pytest

from harness import DAEMON, KIB, MIB, PLUGIN, errno_of, is_gone, noise, wait_for


def test_qemu_rides_out_kill_9_and_loses_no_answered_write(host):
    disk = host.add("a", write_policy="wb", restart_timeout="0s")
    host.start()
    qemu = host.spawn(
        "qemu-io", "--cache=writeback", "--image-opts",
        f"driver=nbd,server.type=unix,server.path={host.socket('a')},reconnect-delay=60",
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    answers, writes, done = [], [], threading.Event()

    def ask(verb, index):
        qemu.stdin.write(f"{verb} -P {index % 251 + 1} {index % 500 * 64}k 64k\n")
        qemu.stdin.flush()
        while "ops;" not in (line := qemu.stdout.readline()) and line and "failed" not in line:
            pass
        answers.append(line)

    def write():
        while not done.is_set():
            ask("write", len(writes))
            writes.append(1)
    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    for _ in range(3):
        goal = len(writes) + 100
        wait_for(lambda: len(writes) > goal)
        orphan = host.status("a")["nbdkit_pid"]
        host.kill()
        wait_for(lambda: is_gone(orphan))
        host.start()
    done.set()
    writer.join()
    last = range(max(len(writes) - 500, 0), len(writes))
    for index in last:
        ask("read", index)
    assert all("ops;" in line for line in answers)
    host.stop()
    image = disk.read_bytes()
    assert all(image[index % 500 * 64 * KIB] == index % 251 + 1 for index in last)


def test_recovery_waits_for_the_last_writer(host):
    host.add("a")
    host.leave_dirty("a", noise(4096), crash=True)
    with open(host.cache_file, "rb") as cache:
        fcntl.flock(cache, fcntl.LOCK_EX)
        host.launch(DAEMON, "-c", host.config)
        descriptors = f"/proc/{host.daemon.pid}/fd"
        wait_for(lambda: any(os.path.realpath(f"{descriptors}/{fd}") == str(host.cache_file)
                             for fd in os.listdir(descriptors)))
        with socket.socket(socket.AF_UNIX) as guest, pytest.raises(ConnectionRefusedError):
            guest.connect(str(host.socket("a")))
        assert "recovered" not in host.log
    host.await_start()
    assert host.connect("a").pread(4096, 0) == noise(4096)


@pytest.mark.threads
@pytest.mark.parametrize("victim", ["nbdkit", "guest"])
def test_a_killing_is_not_noticed_next_door(host, victim):
    host.add("a"), host.add("b")
    host.start()
    neighbour = host.connect("b")
    fio = host.spawn("fio", "--name=w", "--thread", "--ioengine=nbd", f"--uri={host.uri('a')}",
                     "--rw=randrw", "--bs=256k", "--iodepth=64", "--time_based", "--runtime=99",
                     stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(lambda: host.status("a")["write_requests"] > 20)
    os.kill(fio.pid if victim == "guest" else host.status("a")["nbdkit_pid"], signal.SIGKILL)
    fio.wait()
    neighbour.pwrite(b"fine", 0)

    def reconnects():
        try:
            return len(host.connect("a").pread(512, 0))
        except nbd.Error:
            return 0
    assert wait_for(reconnects) == 512 and neighbour.pread(4, 0) == b"fine"
    host.stop()


def test_the_users_own_nbdkit_outlives_a_restart(host):
    host.add("a"), host.add("b")
    host.start()
    host.server("own", "--filter=offset", PLUGIN, f"run_dir={host.folder}/run", "offset=512")
    handle = host.connect(uri=f"nbd+unix:///b?socket={host.folder}/own.sock")
    handle.pwrite(b"data", 0)
    host.kill()
    host.start()
    assert handle.pread(4, 0) == b"data" == host.connect("b").pread(4, 512)


def test_a_restart_is_warm_and_a_nearly_full_cache_goes_on(host):
    disk = host.add("a", write_policy="wb")
    host.cache["dirty_limit"] = "100%"
    host.leave_dirty("a", noise(12 * MIB))
    host.start()
    handle = host.connect("a")
    handle.pwrite(noise(12 * MIB, 1), 12 * MIB)
    assert handle.pread(24 * MIB, 0) == noise(12 * MIB) + noise(12 * MIB, 1)
    handle.pread(MIB, 30 * MIB)
    host.stop()
    host.start()
    host.connect("a").pread(MIB, 30 * MIB)
    assert host.status("a")["read_hit_blocks"] == 256 and host.status("a")["dirty_bytes"] == 0
    assert disk.read_bytes()[:24 * MIB] == noise(12 * MIB) + noise(12 * MIB, 1)


def test_no_stale_block_comes_back_after_wb_to_ro_and_a_crash(host):
    host.add("a", write_policy="wb")
    host.start()
    handle = host.connect("a")
    handle.pwrite(noise(MIB), 0, nbd.CMD_FLAG_FUA)
    host.clients["a"]["write_policy"] = "ro"
    host.reload()
    handle.pwrite(noise(MIB, 1), 0, nbd.CMD_FLAG_FUA)
    host.kill()
    host.start()
    assert host.connect("a").pread(MIB, 0) == noise(MIB, 1)


def test_a_drain_ends_under_load(host):
    host.add("a", write_policy="wb")
    host.start()
    fio = host.spawn("fio", "--name=w", "--thread", "--ioengine=nbd", f"--uri={host.uri('a')}",
                     "--rw=randwrite", "--iodepth=16", "--time_based", "--runtime=999",
                     stdout=subprocess.DEVNULL)
    wait_for(lambda: host.status("a")["dirty_bytes"] > MIB)
    host.ctl("drain")
    assert fio.poll() is None


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signalled_nbdkit_hangs_up_instead_of_failing_requests(host, number):
    host.add("a")
    host.start()
    handle, pid = host.connect("a"), host.status("a")["nbdkit_pid"]
    os.kill(pid, number)
    wait_for(lambda: is_gone(pid))
    assert errno_of(handle.pread, 512, 0) != "ESHUTDOWN"


def test_a_service_manager_hears_when_it_is_ready(host):
    host.add("a")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(host.folder / "notify"))
        host.start(env={**os.environ, "NOTIFY_SOCKET": manager.getsockname()})
        assert manager.recv(99) == b"READY=1"


def test_an_nbdkit_ends_when_it_has_no_connection_and_only_then(host):
    host.add("left"), host.add("held")
    host.start()
    held, left = host.connect("held"), host.connect("left")
    pid = host.status("held")["nbdkit_pid"]
    left.pwrite(b"kept", 0)
    left.shutdown()
    wait_for(lambda: host.status("left")["nbdkit_pid"] == 0)
    assert held.pread(4, 0) == bytes(4) and host.status("held")["nbdkit_pid"] == pid
    assert host.connect("left").pread(4, 0) == b"kept" and "warning" not in host.log
