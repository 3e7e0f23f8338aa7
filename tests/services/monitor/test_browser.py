"""The dashboard in real Chromium."""

import re
import signal
from dataclasses import replace
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

import rtcorr
from scans import SPIRAL, Scan, finish, start, true_map
from service import free_port, until

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
MARKUP = '<img src=x onerror="document.title=1"> $$x$$'

expect.set_options(timeout=120_000)


@pytest.fixture
def page(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        faults, hosts = [], set()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        yield page
        assert (faults, hosts - {None}) == ([], {"127.0.0.1"})


def title(page, name):
    return page.evaluate("name => Bokeh.documents[0].get_model_by_name(name).title.text", name)


def drawn(page, name, column):
    """Return the numbers that a figure's first layer holds."""
    code = (
        "([name, column]) => Array.from(Bokeh.documents[0].get_model_by_name(name).renderers[0].data_source"
    )
    return page.evaluate(code + ".data[column], v => v.length ? Array.from(v) : v).flat()", [name, column])


def state(page, word):
    expect(page.get_by_role("status")).to_have_text(word)


def test_the_demo(tmp_path, page):
    demo = start("demo", "--headless", "--volumes", 300, cwd=tmp_path)
    try:
        page.goto(next(line for line in demo.stdout if "http://" in line).split()[-1])
        state(page, "live")
        mosaic = page.locator("#mosaic")
        first, pixels = mosaic.screenshot(), until(lambda: drawn(page, "mosaic", "image"))
        until(lambda: drawn(page, "mosaic", "image") != pixels and mosaic.screenshot() != first)
        before, after = (until(lambda name=name: drawn(page, name, "image")) for name in ("before", "after"))
        assert sum(abs(a - b) for a, b in zip(before, after, strict=True)) > 0.05 * sum(after)

        until(lambda: title(page, "region").startswith("Peak activation"))
        left, front = map(int, re.search(r"RAS \((-?\d+), (-?\d+)", title(page, "region")).groups())
        assert abs(left + 30) + abs(front - 52) < 20
        box = mosaic.bounding_box()
        mosaic.click(position={"x": 0.3 * box["width"], "y": 0.52 * box["height"]})
        until(lambda: title(page, "region").startswith("Clicked region"))
        until(lambda: len(drawn(page, "region", "percent")) > 10)
        assert max(map(abs, drawn(page, "region", "percent"))) < 2
        assert page.evaluate("document.documentElement.scrollHeight <= innerHeight")

        children = psutil.Process(demo.pid).children()
        service = next(child for child in children if "serve" in child.cmdline())
        service.kill()
        state(page, "disconnected")
        expect(page.get_by_text("The service does not answer")).to_be_visible()
    finally:
        demo.send_signal(signal.SIGINT)
        assert "Traceback" not in finish(demo, 130)
    assert not [child for child in children if child.is_running()]
    expect(page.get_by_text("The dashboard has stopped")).to_be_visible()


def test_markup_stays_text_and_the_page_outlives_restarts(tmp_path, page, serve):
    scanner = replace(SPIRAL, repetitions=4)
    service = serve("--fieldmap", true_map(scanner, tmp_path), "--levels", 12)
    options = ("monitor", "--from", service.publish, "--http", address := f"127.0.0.1:{free_port()}")
    monitor = start(*options)
    try:
        monitor.stdout.readline()
        page.goto(f"http://{address}/")
        state(page, "waiting")
        scan = Scan.of(scanner).edit("simulated spiral", MARKUP.replace("<", "&lt;"))
        with rtcorr.Sender(service.ingest) as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions[:24])
            expect(page.get_by_text(f"{MARKUP} · volume 2 of 4")).to_be_visible()
            assert (page.locator("img").count(), page.title()) == (0, "rtcorr")
            until(lambda: title(page, "levels") == "12 levels")
            state(page, "late")
            service.kill()
            state(page, "disconnected")
            service.start()
            sender.send(scan.acquisitions[24:])
        expect(page.get_by_text(f"Run ended · {MARKUP} · volume 4 of 4")).to_be_visible()
        # The status and the charts reach the page in separate messages.
        until(lambda: drawn(page, "signal", "volume") == [1, 2, 3, 4])

        monitor.terminate()
        assert finish(monitor) == ""
        state(page, "disconnected")
        monitor = start(*options)
        state(page, "waiting")
    finally:
        monitor.kill()
        monitor.communicate()
    assert "open to anyone" in finish(start(*options[:3], "--http", "0.0.0.0:0"), 1)
