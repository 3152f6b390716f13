"""The manual's links work, in the package as in the checkout."""
import re

import pytest

from harness import ROOT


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
