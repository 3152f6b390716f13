"""Numbers mean the same under every libconfig."""
import pytest

from harness import DAEMON, run


def write_config(host, policy="", client=""):
    (host.folder / "policy.conf").write_text(f"policy = {{ {policy} }};\n")
    host.config.write_text(
        'run_dir = "run";\n@include "policy.conf"\n'
        'cache = { devices = ( { path = "cache.img"; size = 016777216; } ); };\n'
        f'clients = ( {{ name = "a"; backing = "{host.disk("a")}"; {client} }} );\n')


@pytest.mark.parametrize("text, seconds", [("010", 10), ("+0019", 19), ("010L", 10), ("0x10", 16),
                                           ("010.5", 10.5), ("0100", 100), ('"010"', 10)])
def test_a_leading_zero_is_not_octal(host, text, seconds):
    write_config(host, policy=f"epoch = {text};")
    host.launch(DAEMON, "-c", host.config)
    host.await_start()
    assert host.status()["epoch_seconds"] == seconds
    assert host.cache_file.stat().st_size == 16777216


def test_a_mode_without_quotes_is_refused(host):
    write_config(host, client="socket_mode = 0660;")
    assert "octal mode in quotes" in run(DAEMON, "-c", host.config, "--check", status=1).stderr
