"""What the tools say before a mistake costs anything: --check, reload, stop and output files."""
import fcntl
import json
import os
import pty
import re
import shlex
import shutil
import socket
import subprocess
import termios
import threading

import pytest

from harness import CTL, DAEMON, MIB, ctl_json, free_port, noise, run, wait_for

DATA = noise(MIB)


def contents(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_mode, path.stat().st_size)
            for path in folder.rglob("*")}


def warnings(host, *flags, **options):
    host.write_config()
    before = contents(host.folder)
    done = run(DAEMON, "-c", host.config, "--check", *flags, **options)
    assert contents(host.folder) == before
    assert "is valid" in done.stdout
    assert ("A start would meet" in done.stdout) == ("warning" in done.stderr)
    return "".join(line for line in done.stderr.splitlines(True) if "warning" in line)


def on_terminal(command, answer=""):
    """Runs it as the foreground job of a terminal. Gives the exit status and the screen."""
    ours, theirs = pty.openpty()
    os.write(ours, answer.encode())
    done = subprocess.run([str(word) for word in command], stdin=theirs, stdout=theirs,
                          stderr=theirs, start_new_session=True, timeout=30, check=False,
                          preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0))
    os.close(theirs)
    screen = b""
    with pytest.raises(OSError):
        while True:
            screen += os.read(ours, 4096)
    os.close(ours)
    return done.returncode, screen.decode()


def test_check_is_quiet_about_a_sound_config_before_during_and_after_a_run(host):
    host.add("a", release_after="never", listen=f"127.0.0.1:{free_port()}", tls=False)
    assert warnings(host) == ""
    host.start()
    assert "warning" not in run(DAEMON, "-c", host.config, "--check").stderr
    host.stop()
    assert warnings(host) == ""


def test_check_warns_of_each_cache_device_that_a_start_would_refuse(host):
    host.add("a")
    host.disk("foreign", data=DATA)
    for device, words in [({"path": "no/c.img", "size": "16M"}, "folder .*/no of the cache"),
                          ({"path": "c.img"}, "give a size"),
                          ({"path": "/dev/no-such-ssd", "size": "16M"}, "does not exist"),
                          ({"path": "c.img", "size": "200T"}, "has only .* free"),
                          ({"path": "."}, "neither a file nor"),
                          ({"path": "foreign.raw"}, "holds other data")]:
        host.device = device
        assert re.search(words, warnings(host))
    assert warnings(host, "--force-format") == ""


def test_check_warns_of_devices_that_are_not_one_sound_cache(host):
    host.add("a")
    other = host.folder / "other.img"
    host.start()
    host.stop()
    host.cache_file.rename(other)
    host.start()
    host.stop()
    host.more_devices = [{"path": "other.img"}]
    assert "different caches" in warnings(host)
    shutil.copy(host.cache_file, other)
    assert "is a copy of" in warnings(host)
    host.more_devices = []
    os.truncate(host.cache_file, 8 * MIB)
    assert "smaller than it was formatted" in warnings(host)
    host.cache_file.write_bytes(other.read_bytes()[:64].ljust(16 * MIB, b"\0"))
    assert "superblocks" in warnings(host)


def test_check_warns_of_all_disks_folders_ports_and_programs_at_once(host):
    for name in ("unstated", "base"):
        run("qemu-img", "create", "-f", "qcow2", host.folder / name, "8M")
    run("qemu-img", "create", "-f", "qcow2", "-b", "base", "-F", "qcow2", host.folder / "top")
    (host.folder / "base").unlink()
    (host.folder / "run").touch()
    host.cache["ram"] = "200T"
    host.clients = {"gone": {"backing": "gone.raw"}, "unstated": {"backing": "unstated"},
                    "top": {"backing": "top", "format": "qcow2"},
                    "far": {"backing": f"nbd+unix:///?socket={host.folder}/none"}}
    host.add("plain", format="qcow2")
    ready = host.folder / "q.pid"
    host.spawn("qemu-nbd", "-f", "raw", "-k", host.folder / "q.sock", f"--pid-file={ready}",
               host.add("held"))
    wait_for(lambda: ready.exists() and ready.read_text())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        host.metrics["listen"] = taken.getsockname()[1]
        text = warnings(host)
    for words in ("client gone does not exist", "unstated is a qcow2 file", "cannot use .*base",
                  "client far cannot be reached", "plain.raw is not a qcow2", "is not a folder",
                  "held.raw is mounted or in use", "could not listen", "of RAM"):
        assert re.search(words, text), text
    text = warnings(host, env={**os.environ, "PATH": str(host.folder)})
    assert all(f"{program}{rest}" in text for program, rest in
               [("nbdkit", " is not on"), ("qemu-nbd", ", which"), ("qemu-img", ", which")]), text


def test_check_warns_of_permissions(host):
    host.add("a").chmod(0o400)
    (host.folder / "ssd").mkdir(0o500)
    host.device["path"] = "ssd/c.img"
    host.write_config()
    powerless = ["setpriv", "--bounding-set=-all"] if os.geteuid() == 0 else []
    text = run(*powerless, DAEMON, "-c", host.config, "--check").stderr
    assert "cannot write to" in text and "cannot create the cache" in text


def test_reload_says_what_changes_and_a_dry_run_changes_nothing(host):
    for name in ("kept", "busy", "idle"):
        host.add(name)
    host.start()
    assert "same settings" in host.reload().stdout
    guest, other = host.connect("busy"), host.connect("kept")
    del host.clients["busy"], host.clients["idle"]
    host.add("new")
    host.clients["kept"]["weight"] = 2
    host.policy["epoch"] = "30s"
    host.write_config()
    dry = host.ctl("reload", "--dry-run")
    assert re.fullmatch(rf".*client busy \(python.*, process {os.getpid()}\).*\n", dry.stderr)
    assert [one["client"] for one in ctl_json("-c", host.config, "reload", "--dry-run")["guests"]
            ] == ["busy"]
    guest.pwrite(DATA, 0)
    assert [one["name"] for one in host.status()["clients"]] == ["kept", "busy", "idle"]
    done = host.reload()
    for text, verb in ((dry.stdout, "would be"), (done.stdout, "was")):
        for words in (f"Client busy {verb} removed.", f"Client idle {verb} removed.",
                      f"Client new {verb} added", f"policy.epoch {verb} changed",
                      f"weight of client kept {verb} changed from its default to 2."):
            assert words in text
    assert "client busy" in done.stderr and "kept" not in done.stderr
    assert (host.folder / "busy.raw").read_bytes()[:MIB] == DATA
    host.clients["kept"]["read_only"] = True
    host.write_config()
    assert "old values for now: read_only of client kept" in host.ctl("reload", "--dry-run").stdout
    other.pwrite(DATA, 0)
    host.config.write_text("nonsense")
    run(CTL, "--run-dir", host.folder / "run", "reload", "--dry-run", status=1)


def test_a_new_address_affects_only_the_guests_on_tcp(host):
    port = free_port()
    host.add("a", listen=f"127.0.0.1:{port}", tls=False)
    host.start()
    guests = [host.connect("a"), host.connect(uri=f"nbd://127.0.0.1:{port}/a")]
    assert host.ctl("reload", "--dry-run").stderr == ""
    host.clients["a"]["listen"] = f"127.0.0.1:{free_port()}"
    warning = host.reload().stderr
    assert "host 127.0.0.1" in warning and "process" not in warning
    guests[0].pread(512, 0)


@pytest.mark.parametrize("verb", ["reload", "stop"])
@pytest.mark.parametrize("way", ["answer", "option", "script"])
def test_only_a_person_is_asked_before_a_guest_loses_its_disk(host, verb, way):
    host.add("a")
    host.add("b")
    host.start()
    guest = host.connect("a")
    del host.clients["a"]
    host.write_config()
    command = [str(CTL), "-c", str(host.config), verb]
    for refusal in ("n\n", "\n", "\x04"):
        status, screen = on_terminal(command, refusal)
        assert status == 1 and "client a" in screen and "[y/N]" in screen
        guest.pread(512, 0)
    status, screen = on_terminal(*{"answer": (command, "y\n"), "option": ([*command, "--yes"],),
                                   "script": (["sh", "-c", shlex.join(command) + "; exit $?"],)
                                   }[way])
    assert status == 0 and "client a" in screen and ("[y/N]" in screen) == (way == "answer")
    if verb == "stop":
        assert host.daemon.wait() == 0
    else:
        assert [one["name"] for one in host.status()["clients"]] == ["b"]
        status, screen = on_terminal([CTL, "-c", host.config, "stop"])
        assert status == 0 and "[y/N]" not in screen


def test_an_older_daemon_gets_no_order_from_a_dry_run_or_a_refusal(tmp_path):
    heard = []

    def serve(server):
        while True:
            with server.accept()[0] as caller:
                if not (line := caller.makefile().readline()):
                    return
                heard.append(verb := json.loads(line)["verb"])
                answer = {"result": {"clients": [{"name": "db", "connections": 1}]}}
                if verb not in ("status", "reload", "stop"):
                    answer = {"error": "the daemon does not know that verb; is it of an older "
                                       "release?"}
                caller.sendall(json.dumps(answer).encode() + b"\n")

    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as last:
        server.bind(str(tmp_path / "control.sock"))
        server.listen()
        thread = threading.Thread(target=serve, args=[server], daemon=True)
        thread.start()
        ctl = (CTL, "--run-dir", tmp_path)
        assert "too old" in run(*ctl, "reload", "--dry-run", status=1).stderr
        for verb in ("reload", "stop"):
            status, screen = on_terminal([*ctl, verb], "n\n")
            assert status == 1 and "client db" in screen
        assert not {"reload", "stop"} & set(heard)
        assert run(*ctl, "reload").stdout == "reloaded\n"
        assert "client db" in run(*ctl, "stop").stderr
        last.connect(str(tmp_path / "control.sock"))
        last.close()
        thread.join()


def test_a_daemon_with_no_config_prints_a_stop_command_that_stops_no_other(host):
    host.launch(DAEMON, "--cache", host.folder / "it's a cache", "--size", "8M", "--run-dir",
                host.folder / "run", host.add("a"))
    wait_for(lambda: "is online" in host.log)
    words = shlex.split(re.search("run: nbdcachectl (.*)", host.log)[1])
    run(CTL, *words)
    assert host.daemon.wait() == 0
    host.start()
    assert "left running" in run(CTL, *words, status=1).stderr
    assert host.status("a")["state"] == "online"


@pytest.mark.parametrize("mistake", [{"tls_psk": "gone.psk"}, {"tls_psk": "~/keys"},
                                     {"tls": "require", "tls_pks": 1, "socket_owner": "no one"}])
def test_a_bad_tls_key_keeps_nobody_from_the_data(host, mistake):
    disk = host.add("a")
    host.leave_dirty("a", DATA)
    host.clients["a"].update(listen="127.0.0.1:10809", **mistake)
    host.refusal("--check")
    host.ctl("check")
    host.ctl("recover")
    assert disk.read_bytes()[:MIB] == DATA
    host.ctl("add", "b", host.disk("b"))
    host.ctl("remove", "b")
    host.ctl("add", "b", host.disk("b"), "--listen", "127.0.0.1:10810", status=1)


def test_no_output_replaces_a_disk_a_cache_or_a_config(host):
    folder = host.folder
    disk = host.add("a", size=MIB, data=b"text" * (MIB // 4), open_on_demand=True)
    host.add("b")
    host.write_config()
    (folder / "part").write_text("# nothing yet\n")
    host.config.write_text(host.config.read_text() + '@include "part"\n')
    host.launch(DAEMON, "-c", host.config)
    wait_for(lambda: "is online" in host.log)
    host.ctl("add", "c", host.disk("c"))
    (folder / "soft").symlink_to(disk)
    (folder / "hard").hardlink_to(host.config)
    (folder / "other.conf").write_text("cache = { devices = ( oops")
    (trace := folder / "t.csv").write_text("1,a,0,Read,0,4096,0\n")
    victims = [disk, host.cache_file, host.config, host.disk("unlisted"),
               *(folder / name for name in ("soft", "hard", "part", "other.conf",
                                            "test.conf.d/c.client"))]
    before = [victim.read_bytes() for victim in victims if victim != host.cache_file]
    for place in (("-c", host.config), ("--run-dir", folder / "run")):
        for verb in (("report", "-o"), ("hotset", "b", "-o"), ("trace", "--duration=1ms", "-o"),
                     ("simulate", "--cache-size=16M", trace, "--report")):
            for victim in victims:
                run(CTL, *place, *verb, victim, status=2)
    assert before == [victim.read_bytes() for victim in victims if victim != host.cache_file]
    for verb in (("report",), ("report", "--json"), ("hotset", "b"), ("trace", "--duration=1ms")):
        host.ctl(*verb, "-o", folder / "out")
    host.stop()
    disk.unlink()
    assert "the disk of a client" in host.ctl("report", "-o", folder / "soft", status=2).stderr


def test_a_dash_is_standard_output(host):
    host.add("a")
    host.start()
    ctl = (CTL, "-c", host.config)
    recorder = host.spawn(*ctl, "trace", "--count=1", "-o", "-", cwd=host.folder, text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert "recording" in recorder.stderr.readline()
    host.write("a", DATA[:4096])
    assert ",a,0,Write,0,4096," in (rows := recorder.stdout.read())
    assert json.loads(run(*ctl, "hotset", "a", "-o", "-", cwd=host.folder).stdout)["client"] == "a"
    for verb in (("report", "-o"), ("simulate", "--cache-size=16M", "-", "--report")):
        page = run(*ctl, *verb, "-", input=rows, cwd=host.folder).stdout
        assert page.lower().startswith("<!doctype")
    assert not (host.folder / "-").exists()


def test_a_command_under_sudo_is_asked_only_if_sudo_was_typed(host):
    host.add("a")
    host.start()
    guest = host.connect("a")
    # A shell of that name stands in for sudo, which also stays as its command's parent.
    (sudo := host.folder / "sudo").symlink_to("/bin/sh")
    command = [str(sudo), "-c", shlex.join([str(CTL), "-c", str(host.config), "stop"]) + "; exit"]
    status, screen = on_terminal(command, "n\n")
    assert status == 1 and "[y/N]" in screen
    guest.pread(512, 0)
    status, screen = on_terminal(["sh", "-c", shlex.join(command) + "; exit"])
    assert status == 0 and "[y/N]" not in screen


def test_a_vm_is_called_by_its_name(host):
    if not shutil.which("qemu-system-x86_64"):
        pytest.skip("qemu-system-x86_64 is not installed")
    host.add("a")
    host.start()
    host.spawn("qemu-system-x86_64", "-M", "none", "-S", "-nodefaults", "-display", "none", "-name",
               "guest=web,debug-threads=on", "-drive", f"if=none,format=raw,file={host.uri('a')}")
    wait_for(lambda: host.status("a")["connections"])
    assert "client a (VM web, process " in host.stop().stderr
