"""A real libvirtd that keeps everything in a directory of the test's own."""
import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import xml.etree.ElementTree as ElementTree
from pathlib import Path
from xml.sax.saxutils import escape

import pytest

from harness import is_gone, run, wait_for

PATH = f"{os.environ['PATH']}:/usr/sbin"
# As root it would be the system's daemon, and use the system's directories.
AS_ORDINARY_USER = ["unshare", "--user", "--map-user=65534", "--map-group=65534"]
QEMU_USER = 64055
# The system's daemon, in namespaces in which its directories and its user are the test's own.
AS_SYSTEM = ["unshare", "--mount", "--net", "sh", "-ec", f"""
    cd $HOME
    mkdir -p libvirt
    (echo libvirt-qemu:x:{QEMU_USER}:{QEMU_USER}::/:/bin/false; cat /etc/passwd) > passwd
    (echo libvirt-qemu:x:{QEMU_USER}:; cat /etc/group) > group
    for file in passwd group; do mount --bind $file /etc/$file; done
    for place in /run /var/lib /var/log /var/cache /sys/fs/cgroup; do
        mount -t tmpfs -o mode=755 none $place
    done
    # libvirt probes qemu without end if it can use KVM but its user cannot.
    [ ! -e /dev/kvm ] || {{ install -m 0 /dev/null kvm; mount --bind kvm /dev/kvm; }}
    mkdir /run/libvirt
    mount --bind libvirt /run/libvirt
    mount --bind config/libvirt /etc/libvirt
    echo 'auth_unix_rw = "none"' > /etc/libvirt/libvirtd.conf
    printf 'namespaces = []\\ncgroup_controllers = []\\n' >> /etc/libvirt/qemu.conf
    exec $0"""]


def disk_xml(path, target="vda", kind="raw", more="", device="disk", bus="virtio"):
    return (f"<disk type='file' device='{device}'><driver name='qemu' type='{kind}'/>"
            f"<source file='{escape(str(path))}'/>"
            f"<target dev='{target}' bus='{bus}'/>{more}</disk>")


class Libvirt:
    def __init__(self, folder, mode):
        self.folder = folder
        self.socket = folder / "libvirt/libvirt-sock"
        self.uri = f"qemu+unix:///{mode}?socket={self.socket}"

    def virsh(self, *words, **options):
        return run("virsh", "--quiet", "--connect", self.uri, *words, **options).stdout.strip()

    def define(self, name, *devices, boot="", verb="define"):
        self.virsh(verb, "/dev/stdin", input=(
            f"<domain type='qemu'><name>{escape(name)}</name><memory unit='MiB'>256</memory>"
            f"<os><type arch='x86_64' machine='pc'>hvm</type>{boot}</os>"
            "<features><acpi/></features><on_reboot>destroy</on_reboot><devices>"
            "<controller type='usb' model='none'/><memballoon model='none'/>"
            f"{''.join(devices)}</devices></domain>"))

    def definition(self, name):
        return self.virsh("dumpxml", "--inactive", "--security-info", "--domain", name)

    def disk(self, name, target="vda"):
        return ElementTree.fromstring(self.definition(name)).find(
            f"devices/disk/target[@dev='{target}']/..")

    def clear(self):
        for uuid in self.virsh("list", "--uuid").split():
            self.virsh("destroy", uuid)
        for uuid in self.virsh("list", "--all", "--uuid").split():
            self.virsh("undefine", "--managed-save", "--snapshots-metadata",
                       "--checkpoints-metadata", uuid)

    def end_guests(self):
        """They outlive libvirtd."""
        for file in self.folder.glob("libvirt/qemu/**/*.pid"):
            with contextlib.suppress(OSError, ValueError):
                pid = int(file.read_text())
                if file.name != "driver.pid" and \
                        f"guest={file.stem}," in Path(f"/proc/{pid}/cmdline").read_text():
                    os.kill(pid, signal.SIGKILL)
                    wait_for(lambda: is_gone(pid))


@contextlib.contextmanager
def own_libvirt(mode="session"):
    for program in ("libvirtd", "virsh", "qemu-system-x86_64", "qemu-img"):
        if not shutil.which(program, path=PATH):
            pytest.skip(f"{program} is not installed")
    prefix = AS_ORDINARY_USER if os.geteuid() == 0 else []
    if prefix and subprocess.run([*prefix, "true"], check=False).returncode:
        pytest.skip("root needs a user namespace to run a libvirtd of its own")
    prefix = AS_SYSTEM if mode == "system" else prefix
    with tempfile.TemporaryDirectory(prefix="lv") as name:
        libvirt = Libvirt(Path(name), mode)
        (libvirt.folder / "config/libvirt").mkdir(parents=True)
        (libvirt.folder / "config/libvirt/qemu.conf").write_text(
            'stdio_handler = "file"\nsecurity_driver = "none"\nmax_core = 0\n')
        environment = {"PATH": PATH, "HOME": name, "XDG_RUNTIME_DIR": name,
                       "XDG_CONFIG_HOME": f"{name}/config", "XDG_CACHE_HOME": f"{name}/cache",
                       "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={name}/no-bus",
                       "DBUS_SESSION_BUS_ADDRESS": f"unix:path={name}/no-bus"}
        with open(libvirt.folder / "log", "w") as log:
            daemon = subprocess.Popen([*prefix, "libvirtd"], env=environment, stdout=log,
                                      stderr=log)
        try:
            wait_for(lambda: libvirt.socket.exists() or daemon.poll() is not None)
            assert daemon.poll() is None, (libvirt.folder / "log").read_text()
            yield libvirt
        finally:
            daemon.kill()
            daemon.wait()
            libvirt.end_guests()
