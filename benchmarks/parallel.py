"""Parallel imaging from 24 reference lines, beside pygrappa and SigPy's ESPIRiT, with noise and a tight FOV.

The measured phantom's first echo calibrates its second. The simulated head is that of restless.py, with a
helmet of 32 loops. Errors are in the rows that nothing wraps onto.
"""

import measure  # isort: skip

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from pygrappa import mdgrappa
from scipy.ndimage import binary_dilation
from sigpy.mri.app import EspiritCalib, SenseRecon

from restless import icbm152
from rtcorr.analysis.masks import object_mask
from rtcorr.analysis.quality import image_error
from rtcorr.pipeline import calibration
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.workflows.simulation import write_true_map

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scans import Scan, correct
from unfolding import WholeHead, cartesian, folded, measured_echoes, to_images, to_kspace

HEAD = WholeHead(
    "epi", (64, 66), 1, 1, 32, fov_m=(0.22, 0.227), centre_m=(0.004, -0.006, 0.005), subject=icbm152(),
    acceleration=3, reference="gre",
)  # fmt: skip
TIGHT_ROWS, LINES, ACCELERATION = 48, 24, 3
CHOICES = {"rtcorr": (), "walsh": ("--sensitivities", "walsh")}


def peers(images, reference):
    """Return the peers' images. SigPy's ESPIRiT has one set of maps."""
    rows = images.shape[-1]
    read, band = (np.arange(rows) - rows // 2) % ACCELERATION == 0, np.s_[rows // 2 - LINES // 2 :]
    kspace, reference = to_kspace(images) * read, to_kspace(reference)
    filled = mdgrappa(kspace, reference[..., band][..., :LINES], (5, 2 * ACCELERATION + 1), coil_axis=0)
    maps = EspiritCalib(reference.astype(np.complex64), LINES, max_iter=30, show_pbar=False).run()
    solved = SenseRecon(kspace.astype(np.complex64), maps, lamda=0.001, max_iter=30, show_pbar=False).run()
    return {"pygrappa": np.linalg.norm(to_images(filled), axis=0), "SigPy": np.abs(solved)}


def report(name, found, truth, mask, head):
    """Print each image's error, and its brightest background over the object's mean. Return them scaled."""
    scaled = {title: image / image[mask].mean() for title, image in {"truth": truth, **found}.items()}
    background = ~binary_dilation(head, iterations=2)
    figures = (
        f"{title} {image_error(image, truth, mask):.1%}, {image[background].max():.0%}"
        for title, image in scaled.items()
    )
    print(f"{name:<38}", "; ".join(figures), flush=True)
    return {f"{name}: {title}": np.sqrt(image) for title, image in scaled.items()}


def cartesian_scans(name, whole, folder):
    """Compare on images [reference or scan, coil, x, y] of a FOV that holds the object."""
    panels, rows = {}, whole.shape[-1]
    inside = object_mask(np.linalg.norm(whole[1], axis=0))
    mean = np.linalg.norm(whole[1], axis=0)[inside].mean()
    for case, kept, noise in (("", rows, 0), (", noise of 3%", rows, 0.03), (", tight FOV", TIGHT_ROWS, 0)):
        pair, layers = folded(whole, kept), folded(1 * inside, kept)
        truth = correct((cartesian(pair[1]), folder)).squeeze()
        reference, images = pair + noise * mean * np.random.default_rng(0).normal(size=(*pair.shape, 2)) @ [
            1,
            1j,
        ]
        scan = cartesian(images, reference, ACCELERATION, LINES)
        found = {title: correct((scan, folder), *options).squeeze() for title, options in CHOICES.items()}
        single = (layers > 0) & (layers.max(axis=0) == 1)
        panels |= report(name + case, found | peers(images, reference), truth, single, layers > 0)
    return panels


def head_images():
    """Return the head's gradient echoes at 3 and 15 ms, as images [echo, coil, x, y]."""
    scanner = replace(HEAD, trajectory="cartesian", acceleration=1, echo_times_s=(0.003, 0.015), noise=0.002)
    kspace = np.zeros((2, HEAD.coils, 2 * HEAD.matrix[0], HEAD.matrix[1]), np.complex64)
    for line in Scan.of(scanner).acquisitions:
        kspace[line.idx.contrast, :, :, line.idx.kspace_encode_step_1] = line.data
    return to_images(kspace)[:, :, HEAD.matrix[0] // 2 : -HEAD.matrix[0] // 2]


def epi_scans(folder):
    """The peers correct no field, so these have none beside them."""
    tight = HEAD.with_rows(TIGHT_ROWS)
    multiband = replace(tight, acceleration=1, multiband=3, slices=3, thickness_m=0.02, sub_slices=1)
    multiband = replace(multiband, centre_m=(*HEAD.centre_m[:2], 0.015))
    for name, scanner, scan, *options in (
        ("EPI", HEAD, None),
        ("EPI, noise of 5%", replace(HEAD, noise=0.03), None),
        ("EPI, tight FOV", tight, None),
        ("that, EPI reference", replace(tight, reference="epi"), None),
        ("that, --concomitant", replace(tight, concomitant_t=3.0), None, "--concomitant"),
        ("that, phase oversampling", tight, tight.oversampled(HEAD.matrix[1])),
        ("that, multiband 3 and R = 1", multiband, None, "--multiband", 3),
    ):
        options += ["--fieldmap", write_true_map(folder, scanner)]
        scan, truth = scan or Scan.of(scanner), scanner.truth(dephased=True)
        found = {title: correct((scan, folder), *options, *more)[..., 0] for title, more in CHOICES.items()}
        errors = (
            f"{title} {image_error(one, truth, scanner.unwrapped()):.1%}" for title, one in found.items()
        )
        print(f"{name:<38}", "; ".join(errors), flush=True)


def timed(owner, name, times_ms):
    """Return a context in which each call of a method or function adds its processor time to a list."""
    function = getattr(owner, name)

    def call(*arguments, **keywords):
        start_s = time.thread_time()
        result = function(*arguments, **keywords)
        times_ms.append(1e3 * (time.thread_time() - start_s))
        return result

    return mock.patch.object(owner, name, call)


def costs(folder):
    """Print the time that a slice takes to prepare, from its reference to its plan, and a frame to unfold."""
    for name, scanner in (("EPI", HEAD), ("EPI, tight FOV", HEAD.with_rows(TIGHT_ROWS))):
        raw = Scan.of(replace(scanner, repetitions=8)).write(folder / f"{name}.h5")
        options = ("--fieldmap", write_true_map(folder, scanner), "--threads", 1)
        times_ms = {title: ([], [], []) for title in CHOICES}
        for title in [*CHOICES] * 7:
            learning, planning, frames = times_ms[title]
            with (
                timed(calibration, "from_reference", learning),
                timed(SlicePlan, "__init__", planning),
                timed(SlicePlan, "__call__", frames),
            ):
                correct(raw, *options, *CHOICES[title])
        for title, lists in times_ms.items():
            learning, planning, frame = map(np.median, lists)
            print(f"{name}, {title}: preparing {learning + planning:.0f} ms, a frame {frame:.2f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sources = {"phantom": measured_echoes(measure.DATA)} if measure.DATA.is_dir() else {}
        drawn = {}
        for source, echoes in (sources | {"head": head_images()}).items():
            drawn |= cartesian_scans(source, echoes, Path(temporary))
        measure.draw("parallel", drawn, 5, cmap="gray", vmin=0, vmax=1.5)
        epi_scans(Path(temporary))
        costs(Path(temporary))
