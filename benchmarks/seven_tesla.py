"""The iterative solver at 7 T: 154² × 36 slices of 1.5 mm, 32 coils, R = 4, TE 25 ms and TR 3.3 s.

Each frame is one spiral of 20,000 samples in 39 ms, and a scan of all four interleaves comes first. The head
is that of restless.py, with its scalp. Nine heights are simulated, from above the sinus up, and each stands
for four slices. That takes two minutes, so they are kept in benchmarks/results/seven_tesla.

release      Each height through the pipeline on one thread, in turns with the release: CPU time and error.
time-course  The BOLD amplitude and tSNR, against those of a converged solve of the same data.
live         All slices through the service at the scanner's pace, with the journal on.
"""

import measure  # isort: skip

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import psutil

import multiband
import release
import rtcorr
from restless import icbm152
from rtcorr.analysis.masks import extend
from rtcorr.analysis.quality import image_error
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.nifti import write_volume
from rtcorr.simulate import trajectories
from rtcorr.simulate.sequences import Event
from rtcorr.simulate.subject_scanner import SubjectScanner

from scans import correct  # isort: skip
from service import Service, scrape  # isort: skip

CACHE = measure.RESULTS / "seven_tesla"
HEIGHTS_MM, SAMPLES, CONVERGED = range(-22, 27, 6), 20_000, 40

# Prints the CPU time of the quickest frame but the first, and saves the last image.
FRAMES = """
import inspect, sys, time
from pathlib import Path
import numpy as np
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.runtime.memory import keep_freed_memory
try:
    from rtcorr.workflows.correct import correct_blocks
    from rtcorr.workflows.inputs import load_setup
except ImportError:
    from rtcorr.pipeline.inputs import load_setup
    from rtcorr.pipeline.offline import correct_blocks

keep_freed_memory()
for line in sys.stdin:
    scan = open_raw(Path("raw.h5"))
    setup = load_setup({"fieldmap": "map.nii", "threads": 1}, None, lambda _: None)
    protocol, blocks, made = parse_header(scan.xml), list(scan.blocks()), []
    sink = lambda result: made.append((time.process_time(), getattr(result, "image", result).data))
    if "protocol" in inspect.signature(correct_blocks).parameters:
        correct_blocks(blocks, protocol, setup, sink, lambda _: None)
    else:
        correct_blocks(blocks, setup.for_run(protocol, lambda _: None), sink)
    np.save("image.npy", made[-1][1])
    print(np.diff([cpu_s for cpu_s, _ in made]).min(), flush=True)
"""


@dataclass(frozen=True)
class Spiral(SubjectScanner):
    @cached_property
    def _events(self):
        dwell_s, k = self.readout_s / SAMPLES, trajectories.spiral_out(self.matrix[0], self.shots, SAMPLES)
        times_s = self.echo_times_s[0] + dwell_s * np.arange(SAMPLES)
        return [Event(own, times_s, dwell_s, 0, shot) for shot, own in enumerate(k)]


PROTOCOL = {
    "matrix": (154, 154), "coils": 32, "shots": 4, "acceleration": 4, "thickness_m": 0.0015,
    "readout_s": 0.039, "echo_times_s": (0.025,), "repetition_time_s": 3.3, "field_scale": 7 / 3,
    "block_s": 16.5,
}  # fmt: skip


@cache
def simulated(height_mm):
    if not (path := CACHE / f"{height_mm}.npz").exists():
        scanner = Spiral(slices=1, centre_m=(0.004, -0.006, height_mm / 1e3), subject=icbm152(), **PROTOCOL)
        rest, task = scanner._signals(0)
        maps = {"hz": scanner.fieldmap_hz(), "brain": scanner.mask(), "active": scanner.active()}
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(
            draft := CACHE / "draft.npz", rest=rest, task=task, truth=scanner.truth(dephased=True), **maps
        )
        draft.replace(path)
    return dict(np.load(path))


@dataclass(frozen=True)
class Stack(Spiral):
    """Its slices hold the stored heights."""

    heights_mm: tuple = ()

    @staticmethod
    def of(heights_mm, volumes):
        return Stack(slices=len(heights_mm), repetitions=volumes, heights_mm=tuple(heights_mm), **PROTOCOL)

    def _signals(self, index):
        return simulated(self.heights_mm[index])["rest"], simulated(self.heights_mm[index])["task"]

    def stored(self, name):
        return np.concatenate([simulated(height_mm)[name] for height_mm in self.heights_mm], axis=2)

    def error(self, image):
        return image_error(image, self.stored("truth"), self.stored("brain"))

    def write(self, folder, *, raw=True):
        """Write the scan and its map. That is masked here, so that the release gets the same field."""
        known = (self.stored("truth") > 0.1) | self.stored("brain")
        slices = map(extend, np.moveaxis(self.stored("hz"), 2, 0), np.moveaxis(known, 2, 0))
        write_volume(folder / "map.nii", np.stack(list(slices), axis=2), self.affine)
        write_volume(folder / "map_magnitude.nii", self.stored("truth"), self.affine)
        (folder / "map.json").write_text('{"Units": "Hz"}')
        if raw:
            (folder / "raw.h5").unlink(missing_ok=True)
            write_hdf5(folder / "raw.h5", self.xml, self.blocks())


def beside_release(folder, heights_mm):
    workers, found, panels = [], [], {}
    for tree in (release.checked_out(), release.ROOT):
        paths = os.environ | {"PYTHONPATH": str(tree)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers.append(subprocess.Popen([sys.executable, "-c", FRAMES], cwd=folder, env=paths, **pipes))
    for height_mm in heights_mm:
        (scanner := Stack.of([height_mm], 3)).write(folder)
        panels[f"{height_mm} mm: truth"], row = scanner.stored("truth")[..., 0], []
        for name, worker in zip(("release", "now"), workers, strict=True):
            print(file=worker.stdin, flush=True)
            seconds, image = float(worker.stdout.readline()), np.abs(np.load(folder / "image.npy"))
            row += [seconds, scanner.error(image[..., None])]
            panels[f"{height_mm} mm: {name}"] = image
        found.append(row)
        report(f"{height_mm:+} mm", *row)
    report("mean", *np.mean(found, axis=0))
    for worker in workers:
        worker.communicate()
    shown = {title: image for n, (title, image) in enumerate(panels.items()) if n // 3 % 4 == 0}
    measure.draw("seven_tesla", shown, 3, cmap="gray", vmin=0, vmax=1.5)


def report(name, old_s, old_error, new_s, new_error):
    print(
        f"{name:>7}: release {1e3 * old_s:4.0f} ms, error {old_error:.1%}; "
        f"now {1e3 * new_s:3.0f} ms, error {new_error:.1%}; {old_s / new_s:.1f} times faster",
        flush=True,
    )


def time_course(folder):
    scanner = Stack.of([8], 12)
    scanner.write(folder)
    design, found = np.column_stack([np.ones(12), scanner.response()]), {}
    for name, options in {"default": (), "converged": ("--iterations", CONVERGED)}.items():
        series = correct(folder / "raw.h5", "--fieldmap", folder / "map.nii", "--threads", 1, *options)
        (mean, _), squares = np.linalg.lstsq(design, series[scanner.stored("brain")].T)[:2]
        rest, task = np.linalg.lstsq(design, series[scanner.stored("active")].mean(axis=0))[0]
        found[name] = np.array([task / rest, np.median(mean / np.sqrt(squares / 10))])
        error = scanner.error(series.mean(axis=-1))
        print(f"{name}: BOLD {found[name][0]:.2%}, median tSNR {found[name][1]:.1f}, error {error:.1%}")
    bold, tsnr = found["default"] / found["converged"] - 1
    print(f"against {CONVERGED} iterations: BOLD {bold:+.1%}, tSNR {tsnr:+.1%}")


def live(folder, volumes, repetition_time_s, options):
    scanner = Stack.of(np.repeat(HEIGHTS_MM, 4).tolist(), 1)
    scanner.write(folder, raw=False)
    blocks, slices = list(scanner.blocks()), scanner.slices
    step_s, sent, sizes = repetition_time_s / slices, [], []
    service = Service(folder / "service", "--fieldmap", folder / "map.nii", *options).start()
    try:
        process, received = psutil.Process(service.process.pid), multiband.consume(service, "slice")
        with rtcorr.Sender(service.ingest) as sender:
            sender.start(scanner.xml)
            frames = [multiband.repeated(block, n) for n in range(volumes) for block in blocks[slices:]]
            due_s = time.time()
            for n, block in enumerate(map(list, [*blocks[:slices], *frames])):
                due_s += step_s * len(block)  # Each interleaf takes one slice's time.
                sender.wait(due_s - time.time())
                sender.send(block)
                sent += [due_s] * (n >= slices)
                sizes.append((time.time(), sum(process.cpu_times()[:2]), process.memory_info().rss))
        came, first = received()
        missed = scrape(service.http, "rtcorr_deadline_misses_total")
    finally:
        service.stop()
    late_s, half = np.reshape(np.subtract(came, sent), (volumes, slices)), volumes // 2
    wall_s, cpu_s, _ = np.subtract(sizes[-1], sizes[-half * slices])
    median, p99 = 1e3 * np.percentile(late_s[half:], [50, 99])
    before_s = sizes[slices][1] - sizes[0][1]
    print(
        f"CPU time: {before_s:.0f} s before the images, {sizes[-1][1] - sizes[slices][1]:.0f} s during them"
    )
    print("the longest latency in each volume, in s:", *(f"{most:.2f}" for most in late_s.max(axis=1)))
    rate = (half * slices - 1) / (came[-1] - came[-half * slices])
    print(
        f"{1 / step_s:.1f} slices/s sent; in the second half {rate:.1f} came, with a median latency of "
        f"{median:.0f} ms, p99 {p99:.0f} ms, on {cpu_s / wall_s:.2f} cores; {missed:.0f} of {late_s.size} "
        f"missed their deadline; at most {max(size[2] for size in sizes) / 1e9:.2f} GB, at the end "
        f"{sizes[-1][2] / 1e9:.2f} GB; error {scanner.error(first):.1%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=("release", "time-course", "live"))
    parser.add_argument("--heights-mm", type=int, nargs="+", default=HEIGHTS_MM, help="for the release")
    parser.add_argument("--volumes", type=int, default=30, help="of the live run")
    parser.add_argument("--tr-s", type=float, default=3.3, help="the pace of the live run")
    parser.add_argument("options", nargs="*", help="for the service, after --")
    arguments = parser.parse_args()
    measure.RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=measure.RESULTS) as name:
        folder = Path(name).resolve()
        if arguments.only in (None, "release"):
            beside_release(folder, arguments.heights_mm)
        if arguments.only in (None, "time-course"):
            time_course(folder)
        if arguments.only in (None, "live"):
            live(folder, arguments.volumes, arguments.tr_s, arguments.options)


if __name__ == "__main__":
    main()
