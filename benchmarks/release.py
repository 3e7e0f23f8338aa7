"""This checkout beside a release, in one run: time per frame, live latency and start-up.

The release is taken from git, and runs on the same libraries. They take turns, so noise hits both alike.
Both make the same image, so this checkout leaves out a spiral's Jacobian, which the release lacks.
"""

import measure  # isort: skip

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import live
from rtcorr.formats.nifti import write_volume
from rtcorr.simulate.scanner import Scanner

from scans import Scan  # isort: skip
from service import Service  # isort: skip

ROOT = Path(__file__).resolve().parents[1]
SPIRAL = Scanner(slices=4, repetitions=1, coils=32, centre_m=(0, 0, -0.008))
SCANNERS = {"spiral": SPIRAL, "EPI": replace(SPIRAL, trajectory="epi")}

# Both trees get the same readouts in memory, and time the whole pipeline but for the first volume.
FRAMES = """
import inspect, struct, sys, time
from pathlib import Path
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.runtime.memory import keep_freed_memory
try:
    from rtcorr.workflows.correct import correct_blocks
    from rtcorr.workflows.inputs import load_setup
    options = {"jacobian": "epi"}
except ImportError:
    from rtcorr.pipeline.inputs import load_setup
    from rtcorr.pipeline.offline import correct_blocks
    options = {}

keep_freed_memory()
scan = open_raw(Path(sys.argv[1]))
setup = load_setup({"fieldmap": sys.argv[2], "threads": 1} | options, None, print)
protocol, volume, times = parse_header(scan.xml), [r for block in scan.blocks() for r in block], []

def renumbered(readout, repetition):
    struct.pack_into("<H", head := bytearray(readout.head), 254, repetition)
    return readout._replace(head=bytes(head), repetition=repetition)

blocks = [[renumbered(r, n) for r in volume] for n in range(30)]
for line in sys.stdin:
    times.clear()
    sink = lambda _: times.append(time.perf_counter())
    if "protocol" in inspect.signature(correct_blocks).parameters:
        correct_blocks(blocks, protocol, setup, sink, lambda _: None)
    else:
        correct_blocks(blocks, setup.for_run(protocol, lambda _: None), sink)
    print((times[-1] - times[19]) / (len(times) - 20), flush=True)
"""


def checked_out(release="b4313a5"):
    """Return the folder of a release's code."""
    if not (old := measure.RESULTS.resolve() / release).exists():
        old.mkdir()
        archive = subprocess.check_output(["git", "archive", release, "rtcorr", "services"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
    return old


def use(tree):
    """Have the processes that start from now on import this tree."""
    os.environ["PYTHONPATH"] = os.pathsep.join([str(tree), str(tree / "services")])


def same_image(tree):
    return ("--jacobian", "epi") if tree == ROOT else ()


def report(name, trees, once, rounds):
    """Print the median seconds of `once` for each tree, and the median of each round's ratio."""
    times = {tree: [] for tree in trees}
    for n in range(rounds + 1):
        for tree in trees[:: (-1) ** n]:
            use(tree)
            times[tree].append(once(tree))
    old, new = (np.array(times[tree][1:]) for tree in trees)
    low, ratio, high = np.percentile(new / old, [25, 50, 75])
    print(
        f"{name}: release {1e3 * np.median(old):.2f} ms, now {1e3 * np.median(new):.2f} ms; "
        f"ratio {ratio:.3f} (quartiles {low:.2f} to {high:.2f})",
        flush=True,
    )


def frames(name, scanner, trees, folder):
    raw, fieldmap, workers = (
        Scan.of(scanner).write(folder / f"{name}.h5"),
        folder / f"{name}_fieldmap.nii",
        {},
    )
    write_volume(fieldmap, scanner.fieldmap_hz(), scanner.affine)
    for tree in trees:
        use(tree)
        command = [sys.executable, "-c", FRAMES, raw, fieldmap]
        workers[tree] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def once(tree):
        print(file=workers[tree].stdin, flush=True)
        return float(workers[tree].stdout.readline())

    report(f"a frame of {name}, 64², 32 coils", trees, once, 30)
    for worker in workers.values():
        worker.communicate()


def latency(head, trees, folder):
    """Both services get the same sender and subscriber, and the protocol's own 20 slices/s."""
    name, services = "realistic" if head.realistic else "simple", {}
    pooled, opening = ({tree: [] for tree in trees} for _ in range(2))

    def once(tree):
        use(ROOT)
        sent, came, _ = live.over_zeromq(services[tree], head.volume, 6 * live.SLICES, 20)
        pooled[tree].append(late_s := (came - sent)[2 * live.SLICES :])
        opening[tree].append(max(came - sent))
        return statistics.median(late_s)

    try:
        for n, tree in enumerate(trees):
            use(tree)
            options = ("--fieldmap", head.write_map(folder), *same_image(tree))
            services[tree] = Service(folder / f"{name}-{n}", *options).start()
        report(f"live latency, {name} head, from the third volume on", trees, once, 5)
        for what, times, rank in (("p99 over all rounds", pooled, 99), ("opening's longest", opening, 50)):
            old, new = (1e3 * np.percentile(times[tree][1:], rank) for tree in trees)
            print(f"its {what}: release {old:.2f} ms, now {new:.2f} ms; ratio {new / old:.3f}", flush=True)
    finally:
        for service in services.values():
            service.stop()


def start_up(trees, folder):
    def timed(action):
        def once(tree):
            start = time.perf_counter()
            action(tree)
            return time.perf_counter() - start

        return once

    def run(*arguments):
        subprocess.run([sys.executable, "-m", "rtcorr", *arguments], capture_output=True, check=True)

    report("rtcorr --help", trees, timed(lambda _: run("--help")), 20)
    correct = ("correct", "spiral.h5", "--fieldmap", "spiral_fieldmap.nii", "-o", "out.nii")
    report("rtcorr correct, four frames", trees, timed(lambda tree: run(*correct, *same_image(tree))), 10)
    serve = timed(lambda _: Service(folder / f"start-{time.monotonic_ns()}").start().kill())
    report("rtcorr serve, until ready", trees, serve, 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", default="b4313a5")
    parser.add_argument("--only", choices=("frames", "realistic", "simple"))
    arguments = parser.parse_args()
    measure.RESULTS.mkdir(exist_ok=True)
    old = checked_out(arguments.release)
    with tempfile.TemporaryDirectory(dir=old.parent) as name:
        os.chdir(folder := Path(name))  # Python would import a checkout in the working folder first.
        if arguments.only in (None, "frames"):
            for kind, scanner in SCANNERS.items():
                frames(kind, scanner, (old, ROOT), folder)
            start_up((old, ROOT), folder)
        for name in ("realistic", "simple"):
            if arguments.only in (None, name):
                latency(live.Head(name == "realistic"), (old, ROOT), folder)


if __name__ == "__main__":
    main()
