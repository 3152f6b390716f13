"""A real volume plugin beside a host's daemon, and the calls that Docker would make to it."""
import http.client
import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from harness import CTL, FAULTS, wait_for


class VolumePlugin:
    def __init__(self, host):
        if os.geteuid() != 0 or not shutil.which("nbdfuse") or not all(
                os.path.exists(device) for device in ("/dev/fuse", "/dev/loop-control")):
            pytest.skip("it needs root, nbdfuse, /dev/fuse and loop devices")
        self.host, self.directory = host, host.folder / "volumes"
        self.socket, self.log = host.folder / "plugins/nbdcache.sock", host.folder / "plugin.log"
        self.directory.mkdir()
        host.start()
        self.start()

    def start(self, **options):
        def is_up():
            assert self.process.poll() is None, self.log.read_text()
            return self.log.read_text().count("serving the volumes") > starts
        with self.log.open("a") as log:
            starts = self.log.read_text().count("serving the volumes")
            self.process = self.host.spawn(CTL, "-c", self.host.config, "volumes", self.directory,
                                           "--socket", self.socket, stderr=log, **options)
        wait_for(is_up)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def mounts(self):
        places = [line.split()[1] for line in Path("/proc/self/mounts").read_text().splitlines()]
        return [place for place in places if place.startswith(f"{self.directory}/")]

    def close(self):
        for place in self.mounts():
            subprocess.run(["umount", "--lazy", place], capture_output=True, check=False)
        assert not FAULTS.search(self.log.read_text()), self.log.read_text()

    def send(self, path, body, method="POST"):
        connection = http.client.HTTPConnection("plugin")
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(str(self.socket))
        connection.request(method, path, body)
        return connection

    def post(self, path, body, method="POST"):
        response = self.send(path, body, method).getresponse()
        answer = json.load(response)
        assert (response.status == 200) == (answer["Err"] == ""), answer
        return answer

    def attempt(self, call, name=None, **fields):
        return self.post(f"/VolumeDriver.{call}", json.dumps({"Name": name, **fields}))

    def call(self, call, name=None, **fields):
        answer = self.attempt(call, name, **fields)
        assert not answer["Err"]
        return answer

    def refusal(self, call, name, **fields):
        error = self.attempt(call, name, **fields)["Err"]
        assert error
        return error

    def create(self, name, **options):
        self.call("Create", name, Opts={"size": "32M", **options})

    def mount(self, name, caller="one"):
        return Path(self.call("Mount", name, ID=caller)["Mountpoint"])

    def unmount(self, name, caller="one"):
        self.call("Unmount", name, ID=caller)

    def names(self):
        return [volume["Name"] for volume in self.call("List")["Volumes"]]

    def clients(self):
        return [client["name"] for client in self.host.status()["clients"]]

    def files(self):
        return sorted(str(path.relative_to(self.directory)) for path in self.directory.rglob("*")
                      if path.name != ".lock")
