"""An installed daemon, for tests of `restart`."""
import contextlib
import os
import subprocess

from harness import CTL, DAEMON, PLUGIN


class Installation:
    """A daemon whose program can be replaced, as a package manager would do it."""

    def __init__(self, host):
        self.host, self.program = host, host.folder / "bin/nbdcached"
        self.program.parent.mkdir()
        (host.folder / "plugin").symlink_to(PLUGIN.parent)
        self.install(DAEMON.read_bytes())

    def install(self, contents, mode=0o755):
        new = self.program.with_suffix(".new")
        new.write_bytes(contents)
        new.chmod(mode)
        new.rename(self.program)

    def start(self, **options):
        self.host.write_config()
        self.host.launch(self.program, "-c", self.host.config, **options)
        self.host.await_start()

    @property
    def running_file(self):
        return os.stat(f"/proc/{self.host.daemon.pid}/exe").st_ino

    def restart_in_background(self):
        return self.host.spawn(CTL, "-c", self.host.config, "restart", text=True,
                               stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    @contextlib.contextmanager
    def between_programs(self):
        """Holds a restart after the old program has gone, and before the new one starts."""
        gate = self.host.folder / "gate"
        os.mkfifo(gate)
        self.install(f'#!/bin/bash\n[ "$1" = --check-restart ] || read -r < {gate}\n'
                     f'exec {DAEMON} "$@"\n'.encode())
        self.caller = self.restart_in_background()
        with open(gate, "w"):
            yield

    def outcome(self, status):
        text = self.caller.communicate(timeout=60)[0]
        assert self.caller.returncode == status, text + self.host.log
        return text
