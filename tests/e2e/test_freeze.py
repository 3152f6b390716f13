"""Backups of running guests: `nbdcachectl freeze`."""
import contextlib
import itertools
import json
import os
import shutil
import signal
import struct
import subprocess
import threading

import pytest

from harness import CTL, KIB, MIB, Host, is_gone, noise, run, wait_for

BLOCK = 4 * KIB
STAMPED_BLOCKS = 64
DISTRUST = "do not trust what the command copied"


class Freeze:
    """A freeze whose command, a shell with a child, runs until it is told to end."""

    def __init__(self, host, *names, prelude=""):
        self.process = host.spawn(
            CTL, "-c", host.config, "freeze", "--json", *names, "--", "sh", "-c",
            f"{prelude}exec 3<&0; head -n 1 <&3 >/dev/null & echo $$ $! >pids.new; "
            "mv pids.new pids; wait",
            cwd=host.folder, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            stderr=subprocess.PIPE)
        pids = host.folder / "pids"
        wait_for(lambda: pids.exists() or self.process.poll() is not None)
        assert pids.exists(), self.process.stderr.read()
        self.shell, self.child = map(int, pids.read_text().split())
        pids.unlink()

    def end(self):
        self.process.stdin.write("\n")
        self.process.stdin.flush()
        assert self.process.wait(60) == 0, self.process.stderr.read()
        assert json.load(self.process.stdout)["held_still"]

    def await_failure(self):
        assert self.process.wait(60) == 1
        assert is_gone(self.shell) and is_gone(self.child)
        outcome = json.load(self.process.stdout)
        assert not outcome["ok"] and not outcome["held_still"]
        assert DISTRUST in outcome["error"] and DISTRUST in self.process.stderr.read()
        return outcome["error"]


def stamp(number):
    return struct.pack("Q", number) * (BLOCK // 8)


@contextlib.contextmanager
def stamping(host, names):
    """Writes 1, 2, 3... to the disks in turn, one at a time. Gives the list of those answered."""
    handles, answered, errors = [host.connect(name) for name in names], [], []
    is_over = threading.Event()

    def write():
        try:
            for number in itertools.takewhile(lambda _: not is_over.is_set(), itertools.count(1)):
                turn, disk = divmod(number, len(handles))
                handles[disk].pwrite(stamp(number), turn % STAMPED_BLOCKS * BLOCK)
                answered.append(number)
        except Exception as error:
            errors.append(error)
    thread = threading.Thread(target=write)
    thread.start()
    try:
        wait_for(lambda: errors or len(answered) > STAMPED_BLOCKS * len(names))
        yield answered
    finally:
        is_over.set()
        thread.join()
    assert not errors


def instant_of(paths):
    """The last stamp in these images, which must hold just the stamps that led up to it."""
    numbers = []
    for path in paths:
        data = path.read_bytes()
        for offset in range(0, STAMPED_BLOCKS * BLOCK, BLOCK):
            numbers += struct.unpack_from("Q", data, offset)
            assert data[offset:offset + BLOCK] == stamp(numbers[-1])
    last = max(numbers)
    assert sorted(numbers) == list(range(last - len(numbers) + 1, last + 1))
    return last


@pytest.mark.parametrize("tool", [["cp"], ["qemu-img", "convert", "-f", "raw", "-O", "raw"]])
def test_a_copy_under_load_is_of_one_instant(host, tool):
    disk, copy = host.add("a", size=4 * MIB), host.folder / "copy.raw"
    host.start()
    with stamping(host, ["a"]) as answered:
        before = answered[-1]
        host.ctl("freeze", "a", "--", *tool, disk, copy)
        assert instant_of([copy]) >= before


def test_two_disks_hold_still_at_one_instant_while_the_guest_writes(host):
    disks = [host.add(name, size=4 * MIB, write_policy="wb") for name in "ab"]
    host.start()
    with stamping(host, ["a", "b"]) as answered:
        for _ in range(3):
            before = answered[-1]
            freeze = Freeze(host, "a", "b")
            instant, times = instant_of(disks), [disk.stat().st_mtime_ns for disk in disks]
            assert instant >= before
            assert host.status("b")["disk"] == "frozen" and "frozen" in host.ctl("status").stdout
            wait_for(lambda: answered[-1] > instant + 4 * STAMPED_BLOCKS)
            assert instant_of(disks) == instant
            assert [disk.stat().st_mtime_ns for disk in disks] == times
            freeze.end()
    host.stop()
    assert instant_of(disks) == answered[-1]


def test_a_copy_is_accepted_by_another_cache(host):
    disk = host.add("a", write_policy="wb")
    host.start()
    guest = host.connect("a")
    guest.pwrite(noise(MIB), 0)
    (host.folder / "other").mkdir()
    other = Host(host.folder / "other")
    host.cleanup.enter_context(other.cleanup)
    freeze = Freeze(host, "a")
    guest.pwrite(noise(MIB, 1), 0)
    guest.flush()
    run("cp", "-a", disk, other.add("a"))
    freeze.end()
    other.start()
    assert other.connect("a").pread(MIB, 0) == noise(MIB)
    assert guest.pread(MIB, 0) == noise(MIB, 1)


def test_a_guest_may_start_while_its_idle_disk_is_frozen(host):
    disk = host.add("a", write_policy="wb", release_after="100ms")
    host.start()
    wait_for(lambda: host.status("a")["disk"] == "released")
    freeze = Freeze(host, "a")
    guest = host.connect("a")
    guest.pwrite(noise(BLOCK), 0)
    guest.flush()
    guest.shutdown()
    wait_for(lambda: host.status("a")["connections"] == 0)
    assert not any(disk.read_bytes()[:BLOCK])
    freeze.end()
    wait_for(lambda: host.status("a")["disk"] == "released")
    assert disk.read_bytes()[:BLOCK] == noise(BLOCK)


@pytest.mark.parametrize("policy, length", [("wb", 24 * MIB), ("wt", BLOCK)],
                         ids=["no room", "write-through"])
def test_the_guest_wins_and_the_freeze_fails_loudly(host, policy, length):
    disk, data = host.add("a", write_policy=policy), noise(length)
    host.start()
    guest = host.connect("a")
    freeze = Freeze(host, "a")
    for offset in range(0, length, MIB):
        guest.pwrite(data[offset:offset + MIB], offset)
    assert "client a" in freeze.await_failure()
    host.stop()
    assert disk.read_bytes()[:length] == data


def test_a_freeze_ends_with_its_caller(host):
    disk = host.add("a", write_policy="wb")
    host.start()
    guest = host.connect("a")
    freeze = Freeze(host, "a")
    guest.pwrite(noise(BLOCK), 0)
    freeze.process.kill()
    wait_for(lambda: host.status("a")["disk"] == "held" and is_gone(freeze.shell))
    assert not is_gone(freeze.child), "the freeze must end although the command's child lives"
    host.ctl("drain")
    assert disk.read_bytes()[:BLOCK] == noise(BLOCK)


def test_a_signal_to_the_caller_stops_even_a_stubborn_command(host):
    host.add("a")
    host.start()
    freeze = Freeze(host, "a", prelude="trap '' TERM; ")
    freeze.process.send_signal(signal.SIGTERM)
    assert "interrupted" in freeze.await_failure()
    wait_for(lambda: host.status("a")["disk"] != "frozen")


@pytest.mark.parametrize("ending", [Host.kill, Host.stop])
def test_the_end_of_the_daemon_fails_the_freeze_and_loses_nothing(host, ending):
    host.add("a", write_policy="wb")
    host.start()
    guest = host.connect("a")
    guest.pwrite(noise(2 * BLOCK), 0)
    freeze = Freeze(host, "a")
    guest.pwrite(noise(BLOCK, 1), 0)
    ending(host)
    freeze.await_failure()
    host.start()
    assert host.connect("a").pread(2 * BLOCK, 0) == noise(BLOCK, 1) + noise(2 * BLOCK)[BLOCK:]


@pytest.mark.parametrize("command, status", [
    (["sh", "-c", "echo out; exit 3"], 3), (["sh", "-c", "kill -9 $$"], 137),
    (["no-such-program"], 127), (["/"], 126)])
def test_a_command_that_fails_gives_its_status(host, command, status):
    host.add("a")
    host.start()
    done = host.ctl("freeze", "a", "--json", "--", *command, status=1)
    outcome = json.loads(done.stdout)
    assert not outcome["ok"] and outcome["held_still"] and outcome["command_status"] == status
    assert f"status {status}" in done.stderr and host.status("a")["disk"] != "frozen"


def test_the_command_gets_its_own_words_and_none_of_our_descriptors(host):
    host.add("a")
    host.start()
    words = ["--json", "-c", "--", "--help", "two words"]
    done = host.ctl("freeze", "a", "a", "--", shutil.which("printf"), "%s\n", *words)
    assert done.stdout.splitlines() == words
    listing = host.ctl("freeze", "a", "--", "ls", "-l", "/proc/self/fd").stdout
    assert "socket" not in listing and "signalfd" not in listing


@pytest.mark.parametrize("names, says", [(["a", "nobody"], "nobody"), (["a/b"], "not the name")])
def test_an_unknown_client_runs_no_command(host, names, says):
    host.add("a")
    host.start()
    done = host.ctl("freeze", "--json", *names, "--", "touch", host.folder / "ran", status=1)
    assert says in done.stderr and json.loads(done.stdout)["command_status"] is None
    assert not (host.folder / "ran").exists() and host.status("a")["disk"] != "frozen"


def test_with_no_daemon_no_command_runs(host):
    host.write_config()
    assert "not run" in host.ctl("freeze", "a", "--", "touch", host.folder / "ran", status=1).stderr
    assert "ran" not in os.listdir(host.folder)


@pytest.mark.parametrize("words, says", [
    ("a cp x y", 'needs "--"'), ("a cp -a x y", 'needs "--"'), ("a rm --force x", 'needs "--"'),
    ("a --", 'needs "--"'), ("", 'needs "--"'), ("-- cp x y", "name the clients"),
    (" ".join(f"c{i}" for i in range(65)) + " -- true", "at most 64")], ids=range(7))
def test_wrong_usage(host, words, says):
    assert says in host.ctl("freeze", *words.split(), status=2).stderr
