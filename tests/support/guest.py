"""Debian's kernel under qemu, with an initramfs made of this machine's programs."""
import contextlib
import re
import shutil
import socket
import subprocess
from pathlib import Path

from harness import run, unpacked, wait_for
from howto import blocks, shell_in_background

MODULES = ["virtio_pci", "virtio_blk", "virtio_net", "crc32c_generic", "ext4", "nbd"]


class Guest:
    def __init__(self, host):
        self.host, self.tree = host, host.folder / "tree"
        self.kernel = unpacked("linux-image-amd64")
        self.console, self.qemu = host.folder / "console", None
        for name in ("proc", "sys", "dev", "mnt", "etc", "usr/bin", "usr/sbin", "usr/lib/modules",
                     "usr/lib64"):
            (self.tree / name).mkdir(parents=True)
        for name in ("bin", "sbin", "lib", "lib64"):
            (self.tree / name).symlink_to(f"usr/{name}")
        self.include("/bin/busybox")

    def include(self, *paths):
        """Files of this machine, with the libraries that they need."""
        for path in paths:
            self.copy(path)
            self.include_libraries_of(path)

    def copy(self, path):
        target = self.tree / str(path).lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)

    def include_libraries_of(self, path):
        needs = subprocess.run(["ldd", path], capture_output=True, text=True, check=False).stdout
        for library in re.findall(r"(/\S+) \(", needs):
            self.copy(library)

    def write(self, name, text):
        path = self.tree / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755 if text.startswith("#!") else 0o644)

    def load_modules(self):
        version = next((self.kernel / "lib/modules").iterdir()).name
        run("depmod", "-b", self.kernel, version)
        listing = run("modprobe", "-a", "-d", self.kernel, "-S", version, "-D", *MODULES).stdout
        paths = list(dict.fromkeys(re.findall(r"insmod (\S+)", listing)))
        for path in paths:
            shutil.copy(path, self.tree / "lib/modules")
        # One for another processor does not load.
        return "".join(f"insmod /lib/modules/{Path(path).name} 2>/dev/null\n" for path in paths)

    def pack(self, script):
        """Makes the file "initrd", which runs the script and powers off."""
        self.write("init", "#!/bin/busybox sh\n/bin/busybox --install -s /bin\n"
                   "mount -t proc p /proc; mount -t sysfs s /sys; mount -t devtmpfs d /dev\n"
                   f"{self.load_modules()}set -e\n{script}\necho GUEST DONE\npoweroff -f\n")
        run("sh", "-c", "find . | cpio --quiet -o -H newc > ../initrd", cwd=self.tree)

    def boot(self, script, flags="", disk=True, changes={}):
        """With `disk`, by the manual's command for the client "web"."""
        self.pack(script)
        command = blocks("docs/vms.md", "qemu")[0].strip() if disk else "qemu-system-x86_64 -m 1024"
        self.qemu = shell_in_background(
            self.host,
            f"{command} -accel tcg -nodefaults -display none -no-reboot -serial file:console "
            f"-kernel {self.kernel}/boot/vmlinuz-* -initrd initrd "
            f"-append 'console=ttyS0 quiet panic=-1' -monitor unix:monitor,server,nowait {flags}",
            {"/run/nbdcache": self.host.folder / "run", **changes})

    @property
    def output(self):
        return self.console.read_text(errors="replace") if self.console.exists() else ""

    def await_output(self, text):
        with contextlib.suppress(AssertionError):
            wait_for(lambda: self.qemu.poll() is not None or text in self.output, 150)
        assert text in self.output, self.output

    def monitor(self, command):
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(str(self.host.folder / "monitor"))
            monitor.sendall(f"{command}\n".encode())
            answer = b""
            while answer.count(b"(qemu)") < 2:
                answer += monitor.recv(9999)
        return answer.decode()

    def finish(self):
        self.await_output("GUEST DONE")
        assert self.qemu.wait(60) == 0 and "I/O error" not in self.output, self.output
