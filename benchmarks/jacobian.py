"""A spiral's Jacobian against the truth, beside plain conjugate phase and the iterative solver.

The smooth field is the simple head's, scaled to a peak of 90 Hz, with no decay and one 22 ms shot. The
realistic head is that of restless.py, through `rtcorr correct`, in 30 slices from cerebellum to crown. Its
truth lacks what dephases across each slice. Name some of its scans to run only those.
"""

import measure  # isort: skip

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import protocols
from restless import icbm152
from rtcorr.analysis.quality import image_error
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.simulate import trajectories
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.workflows.simulation import write_true_map

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scans import correct

PEAK_HZ = 90
SCANS = {
    "out": {},
    "two-shots": {"shots": 2},
    "short-te": {"echo_times_s": (0.005,)},
    "in": {"trajectory": "spiral-in"},
    "in-out": {"trajectory": "spiral-in-out", "readout_s": 0.04},
    "in-out-as-one": {"trajectory": "spiral-in-out", "readout_s": 0.04},
    "fine": {"matrix": (96, 96), "shots": 3, "shim_error_hz": 15, "thickness_m": 0.003},
}


def smooth():
    for echo_s, coils in ((0.005, 1), (0.03, 1), (0.03, 32)):
        readout = (trajectories.spiral_out(64, 1, 5000), echo_s + np.arange(5000) * 4.4e-6)
        unit = protocols.Frame("", *readout, 64, coils, 1)
        frame = replace(unit, range_hz=PEAK_HZ / np.abs(unit.fieldmap_hz[unit.mask]).max())
        plans = {
            "none": frame.plan(method="none"),
            "plain": frame.plan(jacobian="none"),
            "auto": frame.plan(jacobian="auto"),
            "iterative": frame.plan(method="iterative"),
        }
        times_s = measure.race({name: partial(plans[name], frame.kspace) for name in ("plain", "auto")})
        errors = (
            f"{name} {image_error(p(frame.kspace), frame.truth, frame.mask):.1%}" for name, p in plans.items()
        )
        cost = f"auto costs {times_s['auto'] / times_s['plain']:.2f} times plain"
        print(f"smooth, TE {1e3 * echo_s:g} ms, {coils} coils:", ", ".join(errors) + ";", cost, flush=True)


def realistic(name, folder):
    head = SubjectScanner(slices=30, repetitions=1, coils=8, centre_m=(0.002, -0.004, 0.007))
    scanner = replace(head, subject=icbm152(), **SCANS[name])
    write_hdf5(raw := folder / "raw.h5", scanner.xml, scanner.blocks())
    options = ("--fieldmap", write_true_map(folder, scanner))
    options += ("--no-spiral-halves",) if name == "in-out-as-one" else ()
    truth, brain = scanner.truth(dephased=True), scanner.mask()
    images = {how: correct(raw, *options, "--jacobian", how)[..., 0] for how in ("none", "auto")}
    slices = np.flatnonzero(brain.any(axis=(0, 1)))
    plain, auto = (
        100 * np.array([image_error(image[..., n], truth[..., n], brain[..., n]) for n in slices])
        for image in images.values()
    )
    change = auto - plain
    print(
        f"{name}: the slices' mean is {plain.mean():.2f}% plain and {auto.mean():.2f}% with the Jacobian; "
        f"their change runs from {change.min():+.3f} to {change.max():+.3f} points",
        flush=True,
    )
    shown = {"truth": truth, "plain": images["none"], "with the Jacobian": images["auto"]}
    panels = {
        f"{title}, slice {n}": image[..., n] / np.median(image[..., n][brain[..., n]])
        for n in (5, 9, 12)
        for title, image in shown.items()
    }
    measure.draw(f"jacobian-{name}", panels, 3, cmap="gray", vmin=0, vmax=2.5)


if __name__ == "__main__":
    if not sys.argv[1:]:
        smooth()
    for scan in sys.argv[1:] or SCANS:
        with tempfile.TemporaryDirectory() as place:
            realistic(scan, Path(place))
