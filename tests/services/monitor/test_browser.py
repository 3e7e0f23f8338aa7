"""The dashboard in real Chromium: first with the real service, then with a publisher that is fed by hand."""

import re
import signal
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

import rtcorr
from dashboard import Feed, drawn, monitoring, open_page, says, state, title, titled
from scans import ECHOES, SPIRAL, Scan, finish, start, true_map
from service import free_port, until

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
MARKUP = '<img src=x onerror="document.title=1"> $$x$$'
CALM = ["No warnings."]


@pytest.fixture(scope="module")
def browser(program):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)


@pytest.fixture
def page(browser):
    with open_page(browser) as page:
        yield page


@pytest.fixture(scope="module")
def watched(browser, tmp_path_factory):
    """A feed, its dashboard's process, and one page of that."""
    events = tmp_path_factory.mktemp("task") / "<b>tapping.tsv"
    events.write_bytes(b"\xef\xbb\xbfOnset, Duration\r\n6000, 6000\r\n18000, 6000\r\n")
    with (
        Feed() as feed,
        monitoring(feed.address, "--events", events) as (process, url),
        open_page(browser) as page,
    ):
        page.goto(url)
        says(page, ".detail", "No run yet")
        yield feed, process, page


@pytest.fixture
def fed(watched, request):
    """The feed and its page, in an examination of the test's own."""
    feed, _, page = watched
    feed.examination = request.node.name
    return feed, page


def click_on_a_slice(page, across=0.5, down=0.5):
    box = page.locator("#mosaic").bounding_box()
    page.locator("#mosaic").click(position={"x": across * box["width"], "y": down * box["height"]})
    return titled(page, "region", "Clicked region")


def test_the_demo(tmp_path, page):
    demo = start("demo", "--headless", "--volumes", 300, cwd=tmp_path)
    try:
        url = next(line for line in demo.stdout if "http://" in line).split()[-1]
        next(line for line in demo.stdout if line.startswith("Volume"))
        # The demo would stop its service and dashboard at the run's end, however far this test has got.
        demo.send_signal(signal.SIGSTOP)
        children = psutil.Process(demo.pid).children()
        service = next(child for child in children if "serve" in child.cmdline())
        page.goto(url)
        # Whether the run is live, late or over depends on the machine. The fed tests check each word.
        says(page, ".detail", re.compile(r"simulated spiral · \d+ of 300 volumes"))
        pixels = until(lambda: drawn(page, "mosaic", "image"))
        until(lambda: drawn(page, "mosaic", "image") != pixels or "Volume 299" in title(page, "mosaic"))
        before, after = (until(lambda name=name: drawn(page, name, "image")) for name in ("before", "after"))
        assert sum(abs(a - b) for a, b in zip(before, after, strict=True)) > 0.05 * sum(after)

        def peak_is_in_place():
            place = re.match(r"Peak activation.*RAS \((-?\d+), (-?\d+)", title(page, "region"))
            return place and abs(int(place[1]) + 40) + abs(int(place[2]) - 45) < 20

        until(peak_is_in_place)
        until(lambda: max(drawn(page, "region", "percent"), default=0) > 2)
        click_on_a_slice(page, 0.3, 0.52)
        until(lambda: len(percent := drawn(page, "region", "percent")) > 10 and max(map(abs, percent)) < 2)
        assert page.evaluate("document.documentElement.scrollHeight <= innerHeight")

        service.kill()
        state(page, "disconnected")
        expect(page.get_by_text("The service does not answer")).to_be_visible()
    finally:
        demo.send_signal(signal.SIGINT)
        demo.send_signal(signal.SIGCONT)
        assert "Traceback" not in finish(demo, 130)
    assert not [child for child in children if child.is_running()]
    expect(page.get_by_text("The dashboard has stopped")).to_be_visible()


def test_markup_stays_text_and_the_page_outlives_restarts(tmp_path, page, serve):
    scanner = replace(SPIRAL, repetitions=4, repetition_time_s=0.5)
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
            says(page, ".detail", f"{MARKUP} · 2 of 4 volumes")
            says(page, ".scan", [MARKUP])
            assert (page.locator("img").count(), page.title()) == (0, "rtcorr")
            titled(page, "levels", "12 levels")
            state(page, "interrupted")
            service.kill()
            state(page, "disconnected")
            service.start()
            sender.send(scan.acquisitions[24:])
        says(page, ".detail", ended := f"Run ended · {MARKUP} · 4 of 4 volumes")
        until(lambda: drawn(page, "signal", "volume") == [0, 1, 2, 3])

        monitor.terminate()
        assert finish(monitor) == ""
        state(page, "disconnected")
        monitor = start(*options)
        state(page, "waiting")
        # This dashboard was started after the run.
        says(page, ".detail", ended)
        titled(page, "mosaic", "Volume 3")
    finally:
        monitor.kill()
        monitor.communicate()
    assert "open to anyone" in finish(start(*options[:3], "--http", "0.0.0.0:0"), 1)


def test_an_examination_is_shown_with_its_roles_its_map_and_the_self_check(page, serve):
    service = serve()

    def send(scanner, name):
        scan = Scan.of(scanner).edit(r"simulated \w+", name)
        with rtcorr.Sender(service.ingest) as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions)

    with monitoring(service.publish) as (_, url):
        page.goto(url)
        send(ECHOES, "localizer")
        says(page, ".detail", "Other scan · localizer · ended")
        says(page, ".fact", ["none yet", "no functional run yet", "no --events file"])
        send(ECHOES, "gre map")
        says(page, ".detail", "Mapping scan · gre map · gave the field map")
        says(page, ".warnings p", CALM)
        send(SPIRAL, "rest")
        says(page, ".detail", "Run ended · rest · 3 of 3 volumes")
        send(ECHOES, "scout")
        roles = ["scout other", "rest functional", "gre map mapping · gave the field map", "localizer other"]
        says(page, ".scan", roles)
        says(page, ".fact", [re.compile("gre map, .* min old"), "Self-check of rest passed", "Task"])
        says(page, ".earlier", "rest")
        says(page, ".warnings p", CALM)
        titled(page, "mosaic", "Volume 2")
        # The map has three slices of 6 mm, and reaches 15 mm beyond them.
        send(replace(SPIRAL, slices=12, repetitions=2), "wide")
        says(page, ".warnings p", ["4 of 12 slices are not corrected", "of 12 slices are just outside"])


def test_a_second_run_opens_with_nothing_of_the_first(fed):
    feed, page = fed
    first = feed.start("first")
    feed.preview(first, 86)
    active = np.zeros((32, 32, 9))
    active[14:18, 14:18] = 0.1
    for number in range(20):
        feed.volume(first, number, 1 + active * (number >= 10), drift_hz=50.0)
    says(page, ".detail", "first · 20 of 40 volumes")
    says(page, ".fact:has-text('Task')", "<b>tapping.tsv, 2 events")
    titled(page, "mosaic", "Volume 19, t up to")
    titled(page, "field", "Field map, ±86 Hz")
    titled(page, "latency", "Latency (ms) against TR, 600000 ms")
    titled(page, "region", "Peak activation")

    feed.change(first, 20, state="ended")
    second = feed.start("second", repetition_time_s=500.0, repetitions=9)
    says(page, ".detail", "second · no volume yet")
    blank = {"mosaic": "Slices", "field": "Field map", "levels": "Levels"}
    until(lambda: {name: title(page, name) for name in blank} == blank)
    titled(page, "latency", "Latency (ms) against TR, 500000 ms")
    titled(page, "region", "Click on a slice")
    until(lambda: not (drawn(page, "mosaic", "image", 1) or drawn(page, "field", "image")))
    ends = "['x_range', 'y_range'].map(axis => Bokeh.documents[0].get_model_by_name('drift')[axis].end)"
    until(lambda: page.evaluate(ends) == pytest.approx([8, 1], abs=0.2))

    # It was a noise measurement after all, so the run before it comes back.
    feed.change(second, state="ended", role="calibration")
    says(page, ".earlier", "first")
    titled(page, "mosaic", "Volume 19")
    titled(page, "field", "Field map, ±86 Hz")
    says(page, ".warnings p", CALM)

    feed.examination = "the next subject"
    feed.start("scout", role="other")
    says(page, ".scan", ["scout"])
    titled(page, "mosaic", "Slices")


def test_a_new_volume_is_painted(fed):
    feed, page = fed
    feed.volume(run := feed.start("painted"), 0)
    says(page, ".detail", "painted · 1 of 40")
    titled(page, "mosaic", "Volume 0")
    mosaic = page.locator("#mosaic")
    first, pixels = mosaic.screenshot(), until(lambda: drawn(page, "mosaic", "image"))
    feed.volume(run, 1)
    until(lambda: drawn(page, "mosaic", "image") != pixels and mosaic.screenshot() != first)


def test_each_way_that_a_run_stops_has_its_own_word(fed):
    feed, page = fed
    run = feed.start("rest")
    feed.volume(run, 0)
    state(page, "live")
    feed.volume(run, 1, corrected_s=800.0)
    state(page, "late")
    feed.change(run, state="interrupted", error="its sender has been silent for 75 s")
    state(page, "interrupted")
    says(page, ".warnings p", ["The scan was interrupted: its sender has been silent"])
    feed.start("task", error="there is no field map")
    state(page, "failed")
    says(page, ".scan", ["task functional · failed", "rest functional · interrupted"])


def test_a_failed_mapping_scan_and_a_doubted_run_stand_out(fed):
    feed, page = fed
    old_map = {"map_source": "file", "map_s": time.time() - 3.5 * 3600}
    feed.volume(run := feed.start("rest", **old_map), 0)
    feed.change(run, 1, state="ended", self_check="doubted")
    says(page, ".fact.bad", ["Self-check doubted"])
    feed.start("gre", role="mapping", state="ended", warnings=("it holds only noise",))
    state(page, "failed")
    says(page, ".warnings p", ["gave no field map. Scan it again", "It holds only noise."])
    feed.start("scout", role="other", state="ended")
    state(page, "waiting")
    says(
        page,
        ".fact.bad",
        [re.compile(r"file, 3 h \d+ min old; the latest mapping scan gave none"), "doubted"],
    )


def test_an_older_service_tells_no_roles(fed):
    feed, page = fed
    feed.examination = ""
    mapping = feed.start("gre", repetitions=1, started_s=0.0)
    feed.volume(mapping, 0, method="none")
    says(page, ".detail", "gre · 1 of 1 volume")
    says(page, ".warnings p", CALM)
    feed.change(mapping, 1, state="ended")
    feed.volume(feed.start("rest", started_s=0.0), 0, method="none")
    says(page, ".warnings p", ["Send a field map"])
    says(page, ".fact", ["not told by this older service", "Task"])


def test_warnings_are_summed_up_worst_first_and_keep_their_place(fed):
    feed, page = fed
    texts = [
        f"the field map covers only {n}0% of slice {n}; the rest takes its nearest values" for n in (2, 3)
    ]
    texts += [f"a matter of kind {letter}" for letter in "abcde"]
    texts += [f"the field map does not cover slice {n}, which is left uncorrected" for n in range(10, 32)]
    run = feed.start("rest", slices=32, warnings=tuple(texts))
    kinds = [f"A matter of kind {letter}." for letter in "abcde"]
    says(page, ".warnings p", ["22 of 32 slices are not corrected", *kinds, "2 of 32 slices are only partly"])
    box = page.locator("#warnings")
    until(lambda: box.evaluate("box => (box.scrollTop = 30, box.scrollTop)") == 30)
    feed.change(run, warnings=(*texts, "one more"))
    says(page, ".count", "8 warnings")
    assert box.evaluate("box => box.scrollTop") == 30


def test_volumes_before_the_steady_state_are_left_out_and_a_click_outlives_resizing(fed):
    feed, page = fed
    run = feed.start("rest")
    for number in range(30):
        feed.volume(run, number, {0: 1.5, 1: 1.15, 2: 1.04}.get(number, 1))
    says(page, ".detail", "rest · 30 of 40 volumes")
    # White matter is 0.55, and the noise 0.004.
    says(page, ".figure:has-text('tSNR')", re.compile(r"tSNR from volume 31[2-5]\d"))
    says(page, ".warnings p", CALM)
    titled(page, "mosaic", "Volume 29")
    clicked = click_on_a_slice(page)
    until(lambda: drawn(page, "region", "volume") == list(range(3, 30)))

    text_size = "Bokeh.documents[0].get_model_by_name('region').title.text_font_size"
    for width, height in ((1920, 1080), (400, 800), (1280, 720)):
        before = page.evaluate(text_size)
        page.set_viewport_size({"width": width, "height": height})
        until(lambda before=before: page.evaluate(text_size) != before)
        until(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"))
        assert title(page, "region") == clicked


def test_a_page_whose_server_hangs_says_so(fed, watched):
    (feed, page), process = fed, watched[1]
    feed.volume(feed.start("hanging"), 0)
    says(page, ".detail", "hanging · 1 of 40")
    state(page, "live")
    process.send_signal(signal.SIGSTOP)
    try:
        state(page, "disconnected")
        expect(page.get_by_text("The dashboard does not answer")).to_be_visible()
    finally:
        process.send_signal(signal.SIGCONT)
    state(page, "live")
