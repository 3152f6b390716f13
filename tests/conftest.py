import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import FAULTS, Host


@contextlib.contextmanager
def new_host():
    # pytest's own directories are too long for a socket's path.
    with tempfile.TemporaryDirectory(prefix="nc") as folder:
        host = Host(Path(folder))
        with host.cleanup:
            yield host
        for log in host.folder.glob("daemon*.log"):
            text = log.read_text(errors="replace")
            assert not FAULTS.search(text), text


@pytest.fixture
def host():
    with new_host() as host:
        yield host


@pytest.fixture
def other_host():
    with new_host() as host:
        yield host


@pytest.fixture
def root():
    if os.geteuid() != 0:
        pytest.skip("it needs root")


@pytest.fixture
def as_root(host, root):
    """Runs a command that needs root, with the command that undoes it at the end."""
    def perform(command, undo):
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            pytest.skip(f"{command[0]} does not work here: {done.stderr.strip()}")
        host.cleanup.callback(subprocess.run, undo(done.stdout.strip()), check=True)
        return done.stdout.strip()
    return perform


@pytest.fixture
def loop_device(as_root):
    return lambda path, *flags: as_root(["losetup", "--find", "--show", *flags, path],
                                        lambda device: ["losetup", "--detach", device])


@pytest.fixture
def small_file_system(host, as_root):
    def mount(kind, size):
        folder = host.folder / kind
        folder.mkdir()
        as_root(["mount", "-t", kind, "-o", f"size={size}", "none", folder],
                lambda _: ["umount", "--lazy", folder])
        return folder
    return mount
