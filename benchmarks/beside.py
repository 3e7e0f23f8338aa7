"""What background refinement and open dashboards do to live latency, on live.py's protocol.

The conditions take turns, so that the machine's own noise hits all alike. Refinement is busy with an earlier
run when the live one starts. The three pages are in real Chromium, which draws in software here. It runs at
idle priority, since it stands for the screens of other machines.
"""

import measure  # isort: skip

import argparse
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
from playwright.sync_api import sync_playwright

from live import SCANNER, SLICES, Service, over_zeromq
from rtcorr.formats.nifti import write_volume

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
def dashboards(service):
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
        for process in psutil.Process().children(recursive=True):
            for thread in process.threads() if "chrom" in process.name() else ():
                os.sched_setscheduler(thread.id, os.SCHED_IDLE, os.sched_param(0))
        yield
        for page in pages:
            page.get_by_text(f"volume {VOLUMES} of").wait_for()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=4)
    rounds = parser.parse_args().rounds
    volume = [readout for block in SCANNER.blocks() for readout in block]
    conditions = {"alone": nullcontext, "refine --follow": refining, "three dashboards": dashboards}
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
