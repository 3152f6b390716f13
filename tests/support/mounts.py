"""File systems and loop devices that a test mounts and unmounts as it goes. They need root."""
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import MIB, Host, run

SMALLEST = {"ext4": 64 * MIB, "btrfs": 128 * MIB, "xfs": 300 * MIB}


def attempt(*command: object) -> str:
    """Skips the test if this machine cannot do it."""
    words = [str(word) for word in command]
    if os.geteuid() != 0 or not shutil.which(words[0]):
        pytest.skip(f"it needs root and {words[0]}")
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        pytest.skip(f"{words[0]} does not work here: {done.stderr.strip()}")
    return done.stdout.strip()


def mount(host: Host, source: object, place: Path, *flags: str) -> Path:
    if not place.exists():
        place.mkdir()
    attempt("mount", *flags, source, place)
    host.cleanup.callback(subprocess.run, ["umount", "--lazy", place], capture_output=True)
    return place


def unmount(place: Path) -> None:
    run("umount", place)


class FileSystem:
    """A new file system in an image file, mounted at NAME in the host's folder."""

    def __init__(self, host: Host, name: str, kind: str = "ext4", *mkfs_flags: str) -> None:
        self.host, self.place = host, host.folder / name
        self.image = host.disk(f"{name}-{kind}", SMALLEST[kind])
        attempt(f"mkfs.{kind}", "-q", *mkfs_flags, self.image)
        self.mount()

    def mount(self) -> None:
        mount(self.host, self.image, self.place, "-o", "loop")

    def unmount(self) -> None:
        unmount(self.place)
