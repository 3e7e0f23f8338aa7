"""Wilm's figure 2: single-shot spin-echo EPI with eddy currents, and 16 probes on a 20 cm sphere."""

import measure  # isort: skip

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import affine_transform
from scipy.optimize import least_squares

from restless import icbm152
from rtcorr.analysis.quality import image_error
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.workflows.simulation import write_true_map

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scans import Scan, changed, correct, probe_file, sphere

B0 = SubjectScanner(
    "epi", (76, 76), 1, 1, 8, fov_m=(0.23, 0.23), centre_m=(0, 0, 0.02), echo_times_s=(0.08,),
    echo_spacing_us=603, spin_echo=True, noise=0.002, subject=icbm152(), bold_per_s=0,
)  # fmt: skip
VOLUMES = [B0, *(replace(B0, eddy_hz=15, seed=direction) for direction in (1, 2, 3))]
PROBE_NOISE_RAD = 0.003


def registered(image, reference):
    """The affine transform of `image` that fits best."""
    centre = np.array(image.shape) / 2

    def moved(p):
        matrix = np.eye(2) + p[:4].reshape(2, 2) / centre[0]
        return affine_transform(image, matrix, centre - matrix @ centre + p[4:6]) * (1 + p[6])

    starts = ([0, 0, 0, 0, 0, shift, 0] for shift in (-1.5, 0, 1.5))
    fits = [least_squares(lambda p: (moved(p) - reference).ravel(), start) for start in starts]
    return moved(min(fits, key=lambda fit: fit.cost).x)


with tempfile.TemporaryDirectory() as name:
    folder, phases = Path(name), np.array([one.probes(sphere())[1] for one in VOLUMES])
    phases += PROBE_NOISE_RAD * np.random.default_rng(0).standard_normal(phases.shape)
    readouts = [changed(a, repetition=n) for n, one in enumerate(VOLUMES) for a in Scan.of(one).acquisitions]
    raw = Scan(replace(B0, repetitions=4).xml, readouts).write(folder / "raw.h5")
    options = (
        raw,
        "--fieldmap",
        write_true_map(folder, B0),
        "--time-origin",
        "echo",
        "--method",
        "iterative",
    )
    probes = ("--probes", probe_file(folder, B0, phase_rad=lambda _: phases), "--probe-order")
    standard, first, third = (correct(*options, *more)[:, :, 0] for more in ((), (*probes, 1), (*probes, 3)))
aligned = np.stack([registered(standard[..., n], standard[..., 0]) for n in range(4)], -1)
mask, panels = B0.mask()[..., 0], {}
print("RMS difference from the b0 image, in three diffusion directions")
for title, images in {
    "a) standard": standard,
    "b) with affine registration": aligned,
    "c) first order": first,
    "d) third order": third,
}.items():
    errors = [image_error(images[..., n], images[..., 0], mask) for n in (1, 2, 3)]
    print(f"  {title:<28}", *(f"{error:6.1%}" for error in errors))
    panels[f"{title}: {errors[1]:.1%}"] = 100 * (images[..., 2] - images[..., 0]) / images[mask, 0].mean()
measure.draw("wilm-figure-2", panels, cmap="RdBu_r", vmin=-30, vmax=30)
