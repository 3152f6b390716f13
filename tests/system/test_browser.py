"""The report, in Chromium."""
import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from harness import CTL, KIB, MIB, run, wait_for

NAME = "<img src=x onerror=alert(1)>&amp;"
OUTSIDE_THEIR_CHART = """
return [...document.querySelectorAll('svg > *')].filter(part => {
    const box = part.getBoundingClientRect(), chart = part.ownerSVGElement.getBoundingClientRect();
    return box.left < chart.left - 1 || box.right > chart.right + 1 || box.top < chart.top - 1 ||
        box.bottom > chart.bottom + 1;
}).map(part => part.outerHTML)"""
CROSSED_LABELS = """
return [...document.querySelectorAll('.mark text')].filter(label => {
    const box = label.getBoundingClientRect();
    return [...label.ownerSVGElement.querySelectorAll('path, text')].some(other => {
        const line = other.getBoundingClientRect();
        return other !== label && line.right >= box.left && line.left <= box.right &&
            line.bottom >= box.top && line.top <= box.bottom;
    });
}).map(label => label.textContent)"""


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    for flag in ("--headless", "--no-sandbox", "--disable-background-networking",
                 "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"):
        options.add_argument(flag)
    with webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options) as browser:
        yield browser


def show(browser, page):
    """Checks what holds for every report, and gives a function that finds elements."""
    browser.get(page.as_uri())
    for width in (500, 1200):
        browser.set_window_size(width, 900)
        assert browser.execute_script(
            "const page = document.documentElement; return page.scrollWidth <= page.clientWidth")
        assert browser.execute_script(OUTSIDE_THEIR_CHART) == []
        assert browser.execute_script(CROSSED_LABELS) == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []
    return lambda selector: browser.find_elements("css selector", selector)


def test_a_simulations_report(host, browser):
    traces = [host.folder / f"{name}.csv" for name in (NAME, "w" * 200)]
    for trace, kind in zip(traces, ["Read", "Write"]):
        trace.write_text("".join(f"{index * 10**7},{kind},{index % 384 * 65536},65536\n"
                                 for index in range(3000)))
    run(CTL, "simulate", "--cache-size", "16M,64M", "--partitioner", "eci,auto", "--report",
        host.folder / "page.html", *traces)
    find = show(browser, host.folder / "page.html")
    assert [head.text for head in find("h3")] == [NAME, "w" * 200] and find("img") == []
    assert "A larger cache would help" in find(".advice")[0].text
    assert len(find(".dot")) == 4 + 2 and find("rect.ro") and find("rect.wb")
    assert all(line.rect["width"] > 200 for line in find(".line")) and len(find(".line")) == 3


def test_a_daemons_report_marks_the_quota(host, browser):
    host.policy.update(partitioner="static", epoch="100ms")
    host.add("a"), host.add("idle")
    host.clients["gone"] = {"backing": "absent.raw"}
    host.start()
    handle = host.connect("a")
    for offset in list(range(0, MIB, 64 * KIB)) * 4:
        handle.pread(64 * KIB, offset)
    wait_for(lambda: host.status()["epoch"] > 3)
    host.ctl("report", "-o", host.folder / "page.html")
    find = show(browser, host.folder / "page.html")
    assert "gone" in find(".problem")[0].text
    quota = find(".quota")[0]
    assert f"quota {host.status('a')['quota_bytes'] / MIB:.1f}M" == quota.text
    ticks = {text.text: text.rect["x"] for text in find("section svg")[0].find_elements(
        "css selector", "text")}
    assert ticks["4.0M"] < quota.find_element("css selector", "path").rect["x"] < ticks["16.0M"]
