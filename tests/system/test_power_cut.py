"""Cuts the power under the real daemon and kernel. The cache, the state directory and the images
share one file system, whose disk then drops all that was not flushed."""
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import pytest

from harness import CTL, DAEMON, MIB, is_gone, noise, wait_for
from modelled_guest import BrokenPromise, Guest
from volatile_disk import VolatileDisk

POLICIES = ["wb", "wt", "ro", "auto"]
DISK_BYTES = 3 * MIB
RELEASE_SECONDS = 0.1


class Machine:
    def __init__(self, host, kind, seed):
        self.host, self.rng = host, random.Random(seed)
        self.disk = VolatileDisk(host, kind)
        self.guests = [Guest(name, noise(DISK_BYTES), self.rng) for name in POLICIES]
        host.device = {"path": "mnt/cache.img", "size": "8M"}
        host.clients = {name: {"backing": f"mnt/{name}.raw", "write_policy": name,
                               "release_after": f"{RELEASE_SECONDS * 1000:.0f}ms"}
                        for name in POLICIES}
        host.write_config()
        host.config.write_text('state_dir = "mnt/state";\n' + host.config.read_text())

    def install(self):
        self.disk.power_on()
        for name in POLICIES:
            with open(self.disk.folder / f"{name}.raw", "wb") as image:
                image.write(noise(DISK_BYTES))
                image.flush()
                os.fsync(image.fileno())
        self.start_daemon()

    def start_daemon(self):
        self.host.launch(DAEMON, "-c", self.host.config)
        self.host.await_start()

    def power_off(self):
        if self.disk.bridge:
            self.disk.cut_power()
        if self.host.daemon and self.host.daemon.poll() is None:
            self.kill_everything()
        self.disk.unmount()

    def kill_everything(self):
        """The daemon's nbdkits would outlive it, and send their writes to the next one."""
        daemon = self.host.daemon
        daemon.send_signal(signal.SIGSTOP)
        children = [int(pid) for task in Path(f"/proc/{daemon.pid}/task").iterdir()
                    for pid in (task / "children").read_text().split()]
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        self.host.kill()
        wait_for(lambda: all(map(is_gone, children)))

    def reboot(self, **options):
        self.power_off()
        self.disk.power_on(**options)
        self.start_daemon()

    def connect(self):
        for guest in self.guests:
            guest.handle = self.host.connect(guest.name)

    def work(self, least, most):
        for _ in range(self.rng.randint(least, most)):
            self.rng.choice(self.guests).step()

    def leave(self):
        for guest in self.guests:
            guest.leave()

    def await_release(self):
        wait_for(lambda: all(one["disk"] == "released" for one in self.host.status()["clients"]))

    def check(self):
        """Through the daemon, and then in the drained images. Nobody may be refused."""
        states = {one["name"]: one["state"] for one in self.host.status()["clients"]}
        assert states == dict.fromkeys(POLICIES, "online"), self.host.log
        served = [self.host.read(guest.name, DISK_BYTES) for guest in self.guests]
        for guest, content in zip(self.guests, served):
            guest.check(content)
        self.await_release()
        for guest, content in zip(self.guests, served):
            guest.settle(content)
            guest.check((self.disk.folder / f"{guest.name}.raw").read_bytes())
        assert "error:" not in self.host.log, self.host.log


def under_load(machine):
    machine.work(100, 500)


def in_a_drain(machine):
    machine.work(100, 200)
    drain = machine.host.spawn(CTL, "-c", machine.host.config, "drain", "wb",
                               stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    image = machine.disk.folder / "wb.raw"
    before = image.stat().st_mtime_ns
    while image.stat().st_mtime_ns == before and drain.poll() is None:
        machine.work(1, 1)
    machine.work(0, 10)


def around_a_release(machine):
    machine.work(50, 200)
    machine.leave()
    time.sleep(RELEASE_SECONDS * machine.rng.uniform(0.9, 1.6))


def just_after_a_release(machine):
    machine.work(50, 100)
    machine.leave()
    machine.await_release()


def just_after_a_claim(machine):
    just_after_a_release(machine)
    machine.connect()
    machine.work(1, 30)


@pytest.fixture
def new_machine(host, root):
    if not os.access("/dev/fuse", os.W_OK) or not os.path.exists("/dev/loop-control"):
        pytest.skip("it needs FUSE and loop devices")

    def make(kind, seed):
        machine = Machine(host, kind, seed)
        try:
            machine.install()
        finally:
            host.cleanup.callback(machine.power_off)
        return machine
    return make


@pytest.mark.parametrize("seed", range(int(os.environ.get("POWER_CUT_SEEDS", "2"))))
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_flushed_writes_survive_a_power_cut(new_machine, kind, seed):
    machine = new_machine(kind, f"{kind}{seed}")
    for moment in (under_load, in_a_drain, around_a_release, just_after_a_release,
                   just_after_a_claim):
        print("cutting", moment.__name__)
        machine.connect()
        moment(machine)
        machine.reboot()
        machine.check()


def test_a_power_cut_shows_a_disk_that_ignores_flushes(new_machine):
    machine = new_machine("ext4", 0)
    machine.reboot(ignores_flushes=True)
    machine.connect()
    under_load(machine)
    machine.reboot()
    with pytest.raises(BrokenPromise):
        machine.check()
