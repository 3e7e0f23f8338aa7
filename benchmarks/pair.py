"""A map from a reversed pair, against PyHySCO on the same cores: time, pair r, and the measured map."""

from measure import DATA, draw  # isort: skip

import contextlib
import io
import sys
import tempfile
import time

import numpy as np
import torch
from EPI_MRI.EPIMRIDistortionCorrection import DataObject, EPIMRIDistortionCorrection
from EPI_MRI.LinearOperators import myAvg1D, myDiff1D, myLaplacian3D
from EPI_MRI.Preconditioners import JacobiCG
from optimization.GaussNewton import GaussNewton
from scipy import ndimage

from rtcorr.analysis.quality import pair_correlation
from rtcorr.fieldmaps.estimation import signal_mask
from rtcorr.fieldmaps.images import map_from_nifti
from rtcorr.fieldmaps.pair import map_from_pair
from rtcorr.fieldmaps.pair_images import scan_from_nifti
from rtcorr.recon.unwarping import Unwarping
from rtcorr.runtime.threads import usable_cores

PAIRS = {"brain-session": ("se_PA", "se_AP"), "brain-pair-ge": ("se_j", "se_j-")}
MEASURED_MAP = DATA / "brain-session/fieldmap/9_gre_field_mapping_e2_ph.nii.gz"
ROUNDS = 3
LEAST_SPEEDUP, MOST_LOSS_OF_R = 2.0, 0.01


def pyhysco(data, folder):
    """Solve with the defaults of its command, on images that are loaded already."""
    with contextlib.redirect_stdout(io.StringIO()):
        loss = EPIMRIDistortionCorrection(
            data, alpha=300, beta=1e-4, averaging_operator=myAvg1D, derivative_operator=myDiff1D,
            regularizer=myLaplacian3D, rho=0.0, PC=JacobiCG,
        )  # fmt: skip
        solver = GaussNewton(loss, max_iter=50, verbose=False, path=f"{folder}/")
        solver.run_correction(loss.initialize(blur_result=True))
    return solver


def pyhysco_results(solver, data, scan):
    """Return its own corrected images, and its field in Hz at the voxels' centres."""
    loss = solver.corr_obj
    loss.eval(solver.Bc, do_derivative=False)
    shape = [int(size) for size in data.m]
    images = [image.reshape(shape).permute(data.p).numpy() for image in (loss.corr1, loss.corr2)]
    shift_mm = solver.Bc.reshape(*shape[:2], -1)
    shift_mm = ((shift_mm[..., 1:] + shift_mm[..., :-1]) / 2).permute(data.p).numpy()
    return images, shift_mm / (scan.voxels_per_hz * np.linalg.norm(scan.affine[:3, scan.axis]))


def against_measured(field_hz, scans):
    """Return the correlation with the measured map where both have signal, and 2 voxels inside that."""
    measured, shape = map_from_nifti(MEASURED_MAP, "regularised", print), field_hz.shape
    to_map = np.linalg.solve(measured.affine, scans[0].affine)
    known = ndimage.affine_transform(measured.known, to_map, output_shape=shape, order=0)
    known &= signal_mask(scans[0].magnitude + scans[1].magnitude)
    measured_hz = measured.on_volume(scans[0].affine, shape)
    masks = (known, ndimage.binary_erosion(known, iterations=2))
    return [np.corrcoef(field_hz[mask], measured_hz[mask])[0, 1] for mask in masks]


def compare(name, folder):
    """Print and draw one pair's results, and return whether they meet the targets."""
    paths = [DATA / name / f"{stem}.nii.gz" for stem in PAIRS[name]]
    scans = [scan_from_nifti(path, print) for path in paths]
    data = DataObject(*map(str, paths), scans[0].axis + 1, device="cpu", dtype=torch.float32)
    solvers = {"rtcorr": lambda: map_from_pair(*scans, print), "PyHySCO": lambda: pyhysco(data, folder)}
    times, results = {solver: [] for solver in solvers}, {}
    for _ in range(ROUNDS):  # They take turns, and the best time counts, which leaves out compilation.
        for solver, solve in solvers.items():
            start, cpu_start = time.perf_counter(), time.process_time()
            results[solver] = solve()
            times[solver].append((time.perf_counter() - start, time.process_time() - cpu_start))
    seconds, cpu_s = ({solver: min(t[n] for t in own) for solver, own in times.items()} for n in (0, 1))
    field_hz = results["rtcorr"].values_hz
    ours = [Unwarping(scan.voxels_per_hz * field_hz, scan.axis)(scan.magnitude) for scan in scans]
    results = {"rtcorr": (ours, field_hz), "PyHySCO": pyhysco_results(results["PyHySCO"], data, scans[0])}
    uncorrected = [scan.magnitude for scan in scans]
    before = pair_correlation(*uncorrected)
    print(f"{name} {list(field_hz.shape)}: pair r {before:.3f} uncorrected")
    pair_r = {solver: pair_correlation(*images, uncorrected) for solver, (images, _) in results.items()}
    for solver, (_, own_hz) in results.items():
        line = (
            f"  {solver:8} {seconds[solver]:.2f} s, {cpu_s[solver]:.2f} s of CPU, pair r {pair_r[solver]:.3f}"
        )
        if name == "brain-session":
            line += ", r with the measured map {:.3f}, and inside {:.3f}".format(
                *against_measured(own_hz, scans)
            )
        print(line)
    print(f"  {(speedup := seconds['PyHySCO'] / seconds['rtcorr']):.1f} times as fast")
    low = field_hz.shape[2] // 4
    images = dict(zip(PAIRS[name], uncorrected, strict=True))
    images |= {f"{stem}, corrected": image for stem, image in zip(PAIRS[name], ours, strict=True)}
    style = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(ours[0], 99.5), "origin": "lower"}
    draw(f"pair-{name}", {title: image[..., low] for title, image in images.items()}, **style)
    fields = {f"{solver}, Hz": own_hz[..., low] for solver, (_, own_hz) in results.items()}
    draw(f"pair-{name}-field", fields, cmap="RdBu_r", vmin=-120, vmax=120, origin="lower")
    return speedup >= LEAST_SPEEDUP and pair_r["rtcorr"] >= pair_r["PyHySCO"] - MOST_LOSS_OF_R


if __name__ == "__main__":
    torch.set_num_threads(usable_cores())
    print(f"PyHySCO has {usable_cores()} threads, and rtcorr one.")
    with tempfile.TemporaryDirectory() as scratch:
        met = [compare(name, scratch) for name in PAIRS]
    sys.exit(0 if all(met) else "A target was missed.")
