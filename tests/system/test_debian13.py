"""This checkout, built and tested end to end in a Debian 13 chroot."""
import shutil
import subprocess

import pytest

from harness import ROOT, run

# The mounts are in a namespace of their own, so they end with the command.
ENTER = """
mount --rbind "$0" "$0"
cd "$0"
mount -t proc proc proc
mount --rbind /dev dev
mount --rbind /sys sys
exec chroot . env -i -C /src HOME=/root LANG=C.UTF-8 PATH=/usr/bin:/usr/sbin "$@"
"""


def mirror():
    """The one that this machine's apt uses, or else debootstrap's own."""
    return run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian",
               "Label: Debian").stdout.split()[:1]


def copy_checkout(target):
    files = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in files.stdout.split("\0"):
        if (ROOT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, target / name)


@pytest.fixture
def debian13(root, tmp_path):
    """Runs a command in the chroot's copy of the checkout."""
    if subprocess.run(["unshare", "--mount", "true"], check=False).returncode:
        pytest.skip("it needs a mount namespace")
    tree = tmp_path / "trixie"
    run("unshare", "--mount", "debootstrap", "--variant=minbase", "trixie", tree, *mirror())
    # No package may start a service.
    (tree / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    (tree / "usr/sbin/policy-rc.d").chmod(0o755)
    copy_checkout(tree / "src")
    yield lambda *command: run("unshare", "--mount", "sh", "-ec", ENTER, tree, *command)
    run("rm", "-rf", "--one-file-system", tree)


@pytest.mark.timeout(3600)
def test_it_builds_and_passes_the_end_to_end_tests(debian13):
    assert debian13("cat", "/etc/debian_version").stdout.startswith("13")
    debian13("scripts/install", "build", "demo", "test")
    debian13("sh", "-c", "apt-get install --simulate $(sed -n 's/^[a-z]*: //p' scripts/packages)")
    debian13("scripts/build", "build", "--buildtype=release")
    debian13("python3", "-B", "-m", "pytest", "-n", "3", "tests/e2e")
