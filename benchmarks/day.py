"""The service's memory over many short runs, as a scanning day brings them.

Each examination has a scout, a mapping scan and four runs. The slices move from one to the next, so that no
plan serves twice.
"""

import measure  # isort: skip

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import rtcorr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scans import ECHOES, EPI, SPIRAL, Scan
from service import Service


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1200)
    count, megabytes = parser.parse_args().runs, []
    scans = [Scan.of(one) for one in (replace(ECHOES, echo_times_s=(0.005,)), ECHOES, SPIRAL, EPI, SPIRAL, EPI)]
    measure.RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=measure.RESULTS) as folder:
        service = Service(Path(folder) / "service").start()
        try:
            process = psutil.Process(service.process.pid)
            with rtcorr.Sender(service.ingest, warn=lambda _: None) as sender:
                for number in range(count):
                    visit, index = divmod(number, len(scans))
                    for acquisition in scans[index].acquisitions:
                        acquisition.position[0] = 0.01 * visit
                    sender.start(scans[index].xml.replace("2.25.1<", f"2.25.{visit + 1}<"))
                    sender.send(scans[index].acquisitions)
                    sender.finish()
                    megabytes.append(process.memory_info().rss / 1e6)
            threads, files = process.num_threads(), process.num_fds()
        finally:
            service.stop()
    tenths = " ".join(f"{np.median(part):.0f}" for part in np.array_split(megabytes, 10))
    print(f"MB in each tenth of {count} runs: {tenths}; at the end {threads} threads and {files} open files")


if __name__ == "__main__":
    main()
