"""The manual's links work, in the package as in the checkout, and its configs are valid."""
import re

import pytest

from harness import DAEMON, ROOT, run


def packaged_files():
    entries = [ROOT / line for line in (ROOT / "debian/docs").read_text().split()]
    return {file for entry in entries
            for file in ([*entry.iterdir()] if entry.is_dir() else [entry])}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / path).resolve() if path else page, anchor


PAGES = sorted(file for file in packaged_files() if file.suffix == ".md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_to_a_packaged_file_and_heading(page):
    for target, anchor in links(page):
        assert target in packaged_files()
        assert not anchor or anchor in anchors(target)


def test_the_readme_leads_to_every_page():
    readme = ROOT / "README.md"
    assert {target for target, _ in links(readme)} >= set(PAGES) - {readme}


@pytest.mark.parametrize("page", sorted((ROOT / "man").glob("*.scd")), ids=lambda page: page.name)
def test_each_man_page_names_its_files_and_has_examples(page):
    assert {"FILES", "EXAMPLES"} <= set(re.findall(r"^# (.*)", page.read_text(), re.M))


def test_each_piece_of_config_can_be_pasted_as_it_stands(host):
    cache = 'cache = { devices = ( { path = "cache.img"; size = "100G"; } ); };\n'
    (host.folder / "web.psk").write_text(f"alice:{'5a' * 32}\n")
    pieces = [piece for page in ROOT.glob("docs/*.md")
              for piece in re.findall(r"^```\w*\n(.*?)^```", page.read_text(), re.M | re.S)
              if re.match(r"\w+ = [{(]", piece)]
    assert len(pieces) >= 10
    for piece in pieces:
        text = piece.replace("/etc/nbdcache/", f"{host.folder}/")
        host.config.write_text(text if "devices" in text else cache + text)
        run(DAEMON, "-c", host.config, "--check")
