"""Refining a 10-minute run to 128 levels: a 64² single-shot spiral, 30 slices, 300 volumes, 8 coils.

Times are those of the whole command, from start to exit. Memory is the sum over its processes of their
proportional set sizes. The run is an MRD HDF5 file of 3.2 GB, in the page cache. ``--long`` adds one of ten
times the length, which needs 35 GB of disk; ``--long 2`` runs that with 2 coils, in 14 GB.
"""

import measure  # isort: skip

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import psutil

from restless import icbm152
from rtcorr.analysis.quality import image_error
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.nifti import write_volume
from rtcorr.simulate.scanner import Scanner
from rtcorr.simulate.subject_scanner import SubjectScanner

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from service import Service

SCANNER = Scanner(slices=30, repetitions=300, coils=8, centre_m=(0, 0, 0.02))


def start(*arguments):
    return psutil.Popen([sys.executable, "-m", "rtcorr", *map(str, arguments)], stdout=subprocess.DEVNULL)


def run(*arguments):
    assert start(*arguments).wait() == 0


def write(scanner, folder):
    write_hdf5(folder / "raw.h5", scanner.xml, scanner.blocks())
    write_volume(folder / "map.nii", scanner.fieldmap_hz(), scanner.affine)
    os.sync()


def refine(folder, workers, jobs=1, *, weigh=False):
    """Return the seconds that so many jobs take side by side, or the first one's peak MB."""
    with tempfile.TemporaryDirectory(dir=folder) as out:
        options = ("--fieldmap", folder / "map.nii", "--levels", 128, "--workers", workers)
        begun, peak = time.perf_counter(), 0
        running = [
            start("refine", folder / "raw.h5", "-o", f"{out}/{n}.nii.gz", *options) for n in range(jobs)
        ]
        while weigh and running[0].poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak,
                    sum(p.memory_full_info().pss for p in (running[0], *running[0].children(recursive=True))),
                )
            time.sleep(0.25)
        assert not any(job.wait() for job in running)
        return peak / 1e6 if weigh else time.perf_counter() - begun


def scaling(folder, count):
    write(SCANNER, folder)
    print(f"peak memory, 2 workers: {refine(folder, 2, weigh=True):.0f} MB", flush=True)
    rounds = [[refine(folder, *how) for how in ((1, 1), (2, 1), (1, 2))] for _ in range(count)]
    one, two, pair = np.median(rounds, axis=0)
    scan_s = SCANNER.repetitions * SCANNER.repetition_time_s
    print(f"1 worker {one:.1f} s; 2 workers {two:.1f} s, 1/{scan_s / two:.0f} of the scan time")
    print(
        f"speed-up {one / two:.2f}; two independent jobs {2 * one / pair:.2f}; {pair / 2 / two:.0%} of that"
    )


def from_images(folder):
    """Print the errors against the direct sum with the true map, for each way to refine a live run."""
    for trajectory in ("spiral", "epi"):
        # Thin slices, 12 mm apart.
        scanner = SubjectScanner(
            trajectory, slices=5, repetitions=2, thickness_m=0.012, sub_slices=1, subject=icbm152()
        )
        write(scanner, folder)
        write_volume(folder / "stale.nii", 0.9 * scanner.fieldmap_hz() + 6, scanner.affine)
        for name in ("map", "stale"):
            write_volume(folder / f"{name}_magnitude.nii", scanner.truth(), scanner.affine)
            (folder / f"{name}.json").write_text('{"Units": "Hz"}')
        true, out = ("--fieldmap", folder / "map.nii"), folder / "out.nii"

        def result(*arguments, out=out):
            run(*arguments, "-o", out)
            return np.asarray(nibabel.load(out, mmap=False).dataobj)[..., 1]

        exact = result("correct", folder / "raw.h5", *true, "--method", "exact", "--jacobian", "full")
        cases = {
            "16 levels": (*true, "--levels", 16),
            "auto": true,
            "stale map": ("--fieldmap", folder / "stale.nii"),
        }
        for name, options in cases.items():
            service = Service(folder / f"{trajectory} {name}", *options).start()
            run("send", folder / "raw.h5", "--to", service.ingest, "--rate", "max")
            service.stop()
            stage = ("refine", service.runs[0], *true, "--levels", 128, "--every-stage")
            images = (result("correct", service.runs[0]), result(*stage, "--from-images"), result(*stage))
            errors = (image_error(image, exact, scanner.mask()) for image in images)
            print(
                f"{trajectory}, {name}:",
                "live {:.2%}, from images {:.2%}, from raw data {:.2%}".format(*errors),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", type=int, nargs="?", const=8, metavar="COILS")
    parser.add_argument("--only", choices=("scaling", "images"))
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    measure.RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=measure.RESULTS) as name:
        if arguments.long:
            write(replace(SCANNER, repetitions=3000, coils=arguments.long), Path(name))
            print(f"3000 volumes, {arguments.long} coils: peak {refine(Path(name), 2, weigh=True):.0f} MB")
            return
        if arguments.only != "images":
            scaling(Path(name), arguments.rounds)
        if arguments.only != "scaling":
            from_images(Path(name))


if __name__ == "__main__":
    main()
