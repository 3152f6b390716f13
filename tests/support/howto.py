"""Runs the commands of the docs as they are written, on a test's hosts and paths."""
import os
import re
import shlex

from harness import CTL, DAEMON, ROOT, run


def blocks(page, heading):
    section = (ROOT / page).read_text().split(f"# {heading}\n")[1].split("\n## ")[0]
    found = re.findall(r"^ *```\w*\n(.*?)^ *```", section, re.M | re.S)
    assert found
    return found


def adapt(text, replacements):
    for old, new in replacements.items():
        text = text.replace(old, str(new))
    return text


def environment(host, peer=None):
    """nbdcachectl finds this host's daemon, and ssh leads to the peer."""
    folder = host.folder / "bin"
    folder.mkdir(exist_ok=True)
    programs = {"nbdcachectl": f'exec {shlex.quote(str(CTL))} -c {host.config} "$@"'}
    if peer:
        programs["ssh"] = f'shift; PATH={shlex.quote(environment(peer)["PATH"])} exec "$@"'
    for name, text in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    return {**os.environ, "PATH": f"{folder}:{DAEMON.parent}:{os.environ['PATH']}:/usr/sbin"}


def shell(host, text, replacements={}, peer=None, status=0):
    return run("bash", "-euo", "pipefail", "-c", adapt(text, replacements), cwd=host.folder,
               env=environment(host, peer), status=status)


def shell_in_background(host, text, replacements, **options):
    return host.spawn("bash", "-c", "exec " + adapt(text, replacements).lstrip(), cwd=host.folder,
                      env=environment(host), **options)


def client_of(text, replacements):
    """The keys of a client in a piece of config."""
    pairs = re.findall(r'(\w+) = "([^"]*)";', adapt(text, replacements))
    return dict(pairs)["name"], {key: value for key, value in pairs if key != "name"}
