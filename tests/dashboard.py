"""The dashboard in real Chromium, and a publisher that tests feed by hand.

The status, the warnings and each chart reach the page in separate messages, so wait for every condition.
"""

import contextlib
import itertools
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import zmq
from playwright.sync_api import expect

import rtcorr
from rtcorr.runtime.clock import now_s
from rtcorr.stream import wire
from rtcorr_live.publisher import Publisher
from scans import SPIRAL, start
from service import until

expect.set_options(timeout=120_000)

# With fewer slices, noise would pass for motion across them.
_SLAB = replace(SPIRAL, slices=9)


@contextlib.contextmanager
def open_page(browser):
    with browser.new_page(viewport={"width": 1280, "height": 720}) as page:
        page.set_default_timeout(120_000)
        faults, hosts = [], set()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        yield page
        assert (faults, hosts - {None}) == ([], {"127.0.0.1"})


@contextlib.contextmanager
def monitoring(source, *options):
    """Yield the dashboard's process and its address."""
    process = start("monitor", "--from", source, "--http", "127.0.0.1:0", *options)
    try:
        yield process, process.stdout.readline().split()[-1]
    finally:
        process.kill()
        assert "Traceback" not in process.communicate()[1]


def title(page, name):
    return page.evaluate("name => Bokeh.documents[0].get_model_by_name(name).title.text", name)


def titled(page, name, start):
    """Wait for a figure's title to start so, and return it."""
    return until(lambda: (text := title(page, name)).startswith(start) and text)


def drawn(page, name, column, layer=0):
    """Return the numbers that a figure's layer holds."""
    code = """([name, column, layer]) => Array.from(
        Bokeh.documents[0].get_model_by_name(name).renderers[layer].data_source.data[column],
        v => v.length ? Array.from(v) : v).flat()"""
    return page.evaluate(code, [name, column, layer])


def state(page, word):
    expect(page.get_by_role("status")).to_have_text(word)


def says(page, selector, text):
    """Wait until an element holds a text; or for a list, until there is one element for each."""
    if isinstance(text, list):
        expect(page.locator(selector)).to_have_count(len(text))
    expect(page.locator(selector)).to_contain_text(text)


class Feed(contextlib.AbstractContextManager):
    """The service's own publisher. Its runs have so long a TR that none becomes late by itself."""

    def __init__(self):
        link = zmq.Context.instance().socket(zmq.ROUTER)
        link.router_mandatory = 1
        self.address = f"tcp://127.0.0.1:{link.bind_to_random_port('tcp://127.0.0.1')}"
        self._publisher, self._numbers = Publisher(link, lambda _: None), itertools.count()
        self._publisher.thread.start()
        self._truth = _SLAB.truth()
        self.examination = ""

    def __exit__(self, *error):
        self._publisher.stop()

    def start(self, name, **fields):
        usual = {"repetitions": 40, "repetition_time_s": 600.0, "started_s": now_s()}
        run = rtcorr.Run(id=f"run-{next(self._numbers)}", name=name, examination=self.examination, **usual)
        return self.change(run, **fields)

    def change(self, run, volumes=0, **fields):
        self._publisher.announce(run := replace(run, **fields), (0, volumes))
        return run

    def volume(self, run, number, gain=1.0, **fields):
        noise = 0.004 * np.random.default_rng(number).standard_normal(self._truth.shape)
        data = np.float32(self._truth * gain + noise)
        self._publisher.publish(self._image(run, data, repetition=number, **fields), number)

    def preview(self, run, field_hz):
        middle = self._truth[..., 1]
        layers = np.float32(np.stack([middle, middle, *[field_hz * middle / middle.max()] * 2], -1))
        self._publisher.publish(self._image(run, layers, repetition=0, levels=5), None, wire.PREVIEW)

    def _image(self, run, data, **fields):
        fields = {"method": "svd", "received_s": 100.0, "corrected_s": 100.002} | fields
        return rtcorr.Image(data=data, affine=_SLAB.affine, slice=None, run=run.id, **fields)
