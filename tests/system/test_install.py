"""The last commit, installed as the manual says, and used with the checkout gone."""
import re
import shutil
import signal
import subprocess

import pytest

from guest import Guest
from harness import MIB, ROOT, run, wait_for
from howto import blocks

pytestmark = pytest.mark.timeout(600)
NOBODY = 65534
PAGE = "docs/install.md"


def clone(folder):
    run("git", "clone", "--quiet", ROOT.as_uri(), folder / "checkout")
    return folder / "checkout"


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    checkout = clone(folder)
    built = run(checkout / "scripts/package").stdout.strip()
    run("lintian", "--fail-on", "error,warning", *checkout.glob("build/package/*.changes"))
    package = shutil.move(built, folder)
    shutil.rmtree(checkout)
    return package


def serves_a_disk(host, prefix, variables):
    """`prefix` is what makes a command an ordinary user's."""
    disk = host.disk("disk")
    disk.chmod(0o666)
    host.folder.chmod(0o777)
    options = {"cwd": host.folder, "env": {"XDG_RUNTIME_DIR": str(host.folder), **variables}}
    host.launch(*prefix, *blocks(PAGE, "As an ordinary user")[0].split(), **options)
    uri = wait_for(lambda: host.daemon.poll() is None and re.search(r"nbd\+unix\S+", host.log))[0]
    host.connect(uri=uri).pwrite(b"hello", 0)
    assert "disk" in run(*prefix, "nbdcachectl", "status", **options).stdout
    assert "nbdcached 0." in run(*prefix, "nbdcached", "--version", **options).stdout
    host.daemon.send_signal(signal.SIGINT)
    assert host.daemon.wait() == 0 and disk.read_bytes()[:5] == b"hello"


AS_NOBODY = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]


def test_from_a_clone_to_a_prefix(host, root):
    checkout, variables = clone(host.folder), {"HOME": str(host.folder), "PATH": "/usr/bin"}
    run("chown", "-R", NOBODY, host.folder)
    run(*AS_NOBODY, "sh", "-ec", blocks(PAGE, "To any prefix")[0], cwd=checkout, env=variables)
    shutil.rmtree(checkout)
    serves_a_disk(host, AS_NOBODY, {"PATH": f"{host.folder}/.local/bin:/usr/bin"})


def test_from_the_package(host, root, package):
    """It is installed into layers over this machine, which only the test sees."""
    layers = "".join(
        f"mkdir {name} {name}.work; mount -t overlay o -o lowerdir=/{name},upperdir={name},"
        f"workdir={name}.work /{name}; " for name in ("usr", "etc", "var"))
    holder = host.spawn("unshare", "--mount", "sh", "-ec", f"{layers} mount -t tmpfs t /run; echo; "
                        "exec cat", cwd=host.folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    if not holder.stdout.readline():
        pytest.skip("it needs overlayfs")
    inside = ["nsenter", f"--target={holder.pid}", "--mount", f"--wd={host.folder}"]
    install = blocks(PAGE, "From the package")[0].replace("$(scripts/package)", package)
    run(*inside, "sh", "-ec", install.removeprefix("sudo "))
    files = run("dpkg-deb", "-c", package).stdout
    for part in ["man8/nbdcached.8", "man1/nbdcachectl.1", "man5/nbdcache.conf.5", "copyright",
                 "nbdkit-nbdcache-plugin.1", "completions/nbdcachectl", "examples/nbdcache.conf"]:
        assert part in files
    run(*inside, "systemd-analyze", "verify", "--man=no", "nbdcache.service",
        "nbdcache-volumes@srv.service")
    run(*inside, "systemd-analyze", "security", "--offline=yes", "--threshold=40",
        "nbdcache.service")
    assert "name=nbdcache" in run(*inside, "nbdkit", "nbdcache", "--dump-plugin").stdout
    serves_a_disk(host, inside + AS_NOBODY, {"PATH": "/usr/bin"})


CONFIG = """
cache = { devices = ( { path = "/srv/cache.img"; size = "64M"; } ); };
clients = ( { name = "a"; backing = "/dev/vda"; write_policy = "wb"; socket_owner = "guest";
              listen = "127.0.0.1:10809"; tls_psk = "keys.psk"; } );
"""
CHECK_UNIT = """
[Service]
ExecStart=/check
StandardOutput=tty
IgnoreSIGPIPE=no
ExecStopPost=journalctl --no-pager
ExecStopPost=poweroff -f
"""
UNDER_SYSTEMD = """#!/bin/sh -ex
uri='nbd+unix:///?socket=/run/nbdcache/clients/a.sock'
put() { yes "$1" | head -c 4194304 > /data; su guest -c "nbdcopy /data '$uri'"; }
holds() { nbdcopy "$1" - | head -c 4194304 | cmp - /data; }
%s
put one
holds 'nbds://alice@127.0.0.1/?tls-psk-file=/etc/keys.psk'
nbdcachectl status --json | grep '"io": "io_uring"'
old=$(systemctl show -P MainPID nbdcache)
mkfifo /slow
nbdcopy - "$uri" < /slow &
copier=$!
exec 3> /slow
until nbdcachectl status --json | grep '"connections": 1'; do usleep 100000; done
head -c 2097152 /data >&3
kill -9 "$old"
until journalctl -u nbdcache | grep 'recovered the cache'; do usleep 100000; done
systemctl start nbdcache
tail -c 2097152 /data >&3
exec 3>&-
wait "$copier"
holds "$uri"
%s
/postinst configure 0.0.1
journalctl --sync
[ "$(journalctl -u nbdcache | grep -c 'restarted as release')" = 2 ]
until systemctl is-active nbdcache | grep -x active; do usleep 100000; done
holds "$uri"
put last
echo mistake >> /etc/nbdcache.conf
if systemctl reload nbdcache; then exit 1; fi
systemctl stop nbdcache
if pidof nbdkit; then exit 1; fi
journalctl --sync
journalctl -u nbdcache -o cat -p err | grep '^reload: .*nothing was changed'
if journalctl -u nbdcache | grep confine; then exit 1; fi
echo GUEST "DONE"
"""


def test_the_unit_under_systemd(host, package):
    guest, disk = Guest(host), host.disk("a", 8 * MIB)
    run("sh", "-c", f"dpkg-deb --fsys-tarfile {package} | tar -x --keep-directory-symlink",
        cwd=guest.tree)
    # The guest lacks the helpers that debhelper's part of the script calls.
    guest.write("postinst", (ROOT / "debian/postinst").read_text())
    for program in [*guest.tree.glob("usr/bin/nbdcache*"), *guest.tree.rglob("nbdkit-*.so")]:
        guest.include_libraries_of(program)
    guest.include("/lib/systemd/systemd", "/lib/systemd/systemd-journald", "/bin/systemctl",
                  "/bin/journalctl", shutil.which("nbdkit"), "/usr/bin/nbdcopy",
                  "/etc/os-release",
                  "/lib/systemd/system/systemd-journald.service",
                  "/lib/systemd/system/systemd-journald.socket")
    for name, text in {
            "etc/nbdcache.conf": CONFIG, "etc/keys.psk": f"alice:{'5a' * 32}\n",
            "etc/passwd": "root:x:0:0::/:/bin/sh\nguest:x:7:7::/:/bin/sh\n",
            "etc/group": "root:x:0:\nguest:x:7:\n", "etc/machine-id": "1" * 32 + "\n",
            "etc/systemd/system/sysinit.target": "[Unit]\nWants=systemd-journald.service\n",
            "etc/systemd/system/check.service": CHECK_UNIT,
            "check": UNDER_SYSTEMD % (blocks(PAGE, "As a service")[0],
                                      blocks(PAGE, "Upgrading")[0])}.items():
        guest.write(name, text)
    guest.boot("mount -t tmpfs -o mode=755 t /mnt\n"
               "cp -a bin sbin lib lib64 usr etc check postinst /mnt\n"
               "cd /mnt; mkdir -p proc sys dev run srv tmp var/tmp\n"
               "exec switch_root /mnt /lib/systemd/systemd --unit=check.service",
               f"-drive file={disk},format=raw,if=virtio", disk=False)
    guest.finish()
    assert disk.read_bytes()[:4 * MIB] == (b"last\n" * MIB)[:4 * MIB]
