"""What background refinement and open dashboards do to live latency, on live.py's protocol.

The conditions take turns, so that the machine's own noise hits all alike. Refinement is busy with an earlier
run when the live one starts. In use, a dashboard's pages are drawn by other machines. So three sessions are
measured whose clients only take what they are sent, and also three pages that real Chromium draws in
software on the service's own cores, at idle priority.
"""

import measure  # isort: skip

import argparse
import asyncio
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import psutil
from bokeh.util.token import generate_jwt_token, generate_session_id
from playwright.sync_api import sync_playwright
from tornado.websocket import websocket_connect

from live import SCANNER, SLICES, Service, over_zeromq
from rtcorr.formats.nifti import write_volume
from rtcorr.runtime.priority import lower_priority

VOLUMES = 12


@contextmanager
def command(*arguments):
    with subprocess.Popen(
        [sys.executable, "-m", "rtcorr", *map(str, arguments)], stdout=subprocess.PIPE
    ) as process:
        try:
            yield process.stdout.readline().split()[-1].decode()
        finally:
            process.terminate()


@contextmanager
def refining(service):
    shutil.rmtree(refined := service.data / "refined", ignore_errors=True)
    with command("refine", "--follow", service.data, "--method", "exact", "--http", "127.0.0.1:0"):
        while not list(refined.glob(".*/*/*.journal")):
            time.sleep(0.1)
        yield


@contextmanager
def sessions(service):
    with command("monitor", "--from", service.publish, "--http", "127.0.0.1:0") as url:
        pipes = [multiprocessing.Pipe() for _ in range(3)]
        clients = [
            multiprocessing.get_context("spawn").Process(target=take, args=(url, theirs))
            for _, theirs in pipes
        ]
        for client, (ours, _) in zip(clients, pipes, strict=True):
            client.start()
            ours.recv()
        yield
    totals = [ours.recv() for ours, _ in pipes]
    assert min(totals) > VOLUMES * 64 * 64 * SLICES / 2, totals


def take(url, pipe):
    """Open a session as a page does, and count the bytes that come until it is closed."""
    lower_priority()
    token = generate_jwt_token(generate_session_id())

    async def count():
        link, total = (
            await websocket_connect(url.replace("http", "ws") + "ws", subprotocols=["bokeh", token]),
            0,
        )
        await link.read_message()  # The server is ready once it has acknowledged.
        for part in ('{"msgid": "1", "msgtype": "PULL-DOC-REQ"}', "{}", "{}"):
            await link.write_message(part)
        pipe.send(None)
        while (message := await link.read_message()) is not None:
            total += len(message)
        link.close()
        pipe.send(total)

    asyncio.run(count())


@contextmanager
def browser_pages(service):
    with (
        command("monitor", "--from", service.publish, "--http", "127.0.0.1:0") as url,
        sync_playwright() as driver,
    ):
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        pages = [browser.new_page(viewport={"width": 1920, "height": 1080}) for _ in range(3)]
        for page in pages:
            page.goto(url)
            page.get_by_role("status").wait_for()
        time.sleep(2)
        for process in psutil.Process().children(recursive=True):
            for thread in process.threads() if process.name().startswith(("chrom", "node")) else ():
                os.sched_setscheduler(thread.id, os.SCHED_IDLE, os.sched_param(0))
        yield
        for page in pages:
            page.get_by_text(f"· {VOLUMES} of").wait_for()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    rounds = parser.parse_args().rounds
    volume = [readout for block in SCANNER.blocks() for readout in block]
    conditions = {"alone": nullcontext, "refine --follow": refining, "three dashboards": sessions}
    conditions["three dashboards, drawn here"] = browser_pages
    latencies = {name: [] for name in conditions}
    measure.RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=measure.RESULTS) as name:
        folder = Path(name)
        write_volume(folder / "map.nii", SCANNER.fieldmap_hz(), SCANNER.affine)
        service = Service(folder / "service", "--fieldmap", folder / "map.nii").start()
        try:
            over_zeromq(service, volume, 20 * SLICES, np.inf, keep=True)
            for _ in range(rounds):
                for name, condition in conditions.items():
                    with condition(service):
                        sent, came, _ = over_zeromq(service, volume, VOLUMES * SLICES, 20, keep=True)
                    shutil.rmtree(service.runs[-1])
                    latencies[name].append(1e3 * (came - sent)[2 * SLICES :])
        finally:
            service.stop()
    for name, values in latencies.items():
        median, p99 = np.percentile(values, [50, 99])
        rise = p99 / np.percentile(latencies["alone"], 99) - 1
        each = " ".join(f"{value:.1f}" for value in np.percentile(values, 99, axis=1))
        print(f"{name}: median {median:.1f} ms, p99 {p99:.1f} ms ({rise:+.0%}); each round's p99: {each}")


if __name__ == "__main__":
    main()
