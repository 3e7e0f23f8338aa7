"""Whole scans through `rtcorr correct`: the measured ones, and simulated ones against their truth.

The simulated head is that of restless.py, with its scalp. Its truth lacks what dephases across each slice.
"""

import measure  # isort: skip

import shutil
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation

from restless import icbm152
from rtcorr.analysis.quality import edge_correlation, image_error
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.workflows.simulation import write_true_map

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scans import Scan, correct, load

HEAD = SubjectScanner(
    "epi", slices=1, repetitions=1, coils=16, centre_m=(0.004, -0.006, 0), subject=icbm152()
)
HEIGHTS_M = {"middle": 0.005, "above the sinus": -0.022}


@dataclass(frozen=True)
class OneSliceChanges(SubjectScanner):
    """The task doubles the signal of one slice, and changes no other."""

    changed: int = 0

    def _signals(self, index):
        rest = super()._signals(index)[0]
        return rest, rest * (index == self.changed) / float(self.response()[-1])


def measured(folder):
    for name, region in (("spiral-phantom", np.s_[36:156, 36:156]), ("epi-phantom", np.s_[:, :])):
        source = measure.DATA / name
        raw, reference = (
            Path(shutil.copyfile(source / "raw.h5", folder / name)),
            load(source / "reference.nii.gz").squeeze(),
        )
        inside, fieldmap = np.zeros(reference.shape, bool), ("--fieldmap", source / "fieldmap.nii.gz")
        inside[region] = True
        cases = {"uncorrected": (), "auto": fieldmap, "iterative": (*fieldmap, "--method", "iterative")}
        if name == "spiral-phantom":
            stale = (*fieldmap, "--fieldmap-offset", -150)
            cases |= {
                "semi-auto": (*fieldmap, "--semi-auto"),
                "150 Hz off": stale,
                "that, semi-auto": (*stale, "--semi-auto"),
            }
        found = {
            case: edge_correlation(correct(raw, *o).squeeze(), reference, inside) for case, o in cases.items()
        }
        print(f"{name}, edge r:", "; ".join(f"{case} {r:.3f}" for case, r in found.items()))
    image = correct(Path(shutil.copyfile(measure.DATA / "epi-ramp/raw.h5", folder / "ramp"))).squeeze()
    ghost = image[np.r_[10:15, 65:70]][:, np.r_[0:6, 74:80]].mean() / image[20:60, 20:60].mean()
    print(f"epi-ramp, ghost: {ghost:.1%}")


def corrected(scanner, folder, *options):
    return correct((Scan.of(scanner), folder), "--fieldmap", write_true_map(folder, scanner), *options)


def simulated(folder):
    spiral = replace(HEAD, trajectory="spiral", shots=2)
    cartesian = replace(
        HEAD, trajectory="cartesian", matrix=(64, 72), fov_m=(0.2, 0.225), echo_times_s=(0.005,),
        acceleration=3, calibration="embedded", noise_scan=True,
    )  # fmt: skip
    for name, scanner, *options in (
        ("spiral, uncorrected", spiral, "--method", "none"),
        ("spiral", spiral),
        ("spiral, iterative", spiral, "--method", "iterative"),
        ("that, limited", spiral, "--method", "iterative", "--jacobian", "full"),
        ("spiral, R = 2", replace(spiral, acceleration=2)),
        ("EPI, uncorrected", HEAD, "--method", "none"),
        ("EPI", HEAD),
        ("EPI, iterative", HEAD, "--method", "iterative"),
        ("that, limited", HEAD, "--method", "iterative", "--jacobian", "full"),
        ("EPI, R = 2", replace(HEAD, acceleration=2)),
        ("EPI, R = 3", replace(HEAD, acceleration=3)),
        ("Cartesian, R = 3", cartesian),
        ("EPI, 6/8, zero-filled", replace(HEAD, partial_fourier=0.75), "--partial-fourier", "zero"),
        ("EPI, 6/8", replace(HEAD, partial_fourier=0.75)),
    ):
        found = []
        for place, height_m in HEIGHTS_M.items():
            there = replace(scanner, centre_m=(*scanner.centre_m[:2], height_m))
            image, mask = corrected(there, folder, *options)[..., 0], there.mask()
            error = image_error(image, there.truth(dephased=True), mask)
            outside = image[~binary_dilation(there.truth() > 0.1, iterations=3)].mean() / image[mask].mean()
            found.append(f"{place}: error {error:.1%}, background {outside:.1%}")
        print(f"{name:<24}", "; ".join(found), flush=True)


def leakage(folder):
    shares = []
    for index in range(6):
        # One excitation's slices are 24 mm apart and thin, so each is summed at its middle only.
        scanner = OneSliceChanges(
            "epi", (90, 90), 6, 2, 32, thickness_m=0.024, sub_slices=1, centre_m=(0.003, 0, 0.002), noise=0,
            multiband=6, block_s=0.1, repetition_time_s=8, subject=HEAD.subject, changed=index,
        )  # fmt: skip
        images = corrected(scanner, folder, "--multiband", 6, "--complex")
        change = np.linalg.norm(images[..., 1] - images[..., 0], axis=(0, 1))
        shares.append(np.linalg.norm(np.delete(change, index)) / change[index])
    print("multiband 6, each slice's leakage into all others:", *(f"{share:.1%}" for share in shares))


def drift(folder):
    for trajectory in ("epi", "spiral"):
        scanner = replace(HEAD, trajectory=trajectory, repetitions=100, coils=8)
        mask, design = scanner.mask(), np.column_stack([np.ones(100), scanner.response()])
        drifting, found = replace(scanner, repetitions=20, drift_hz=25, noise=0.0005, block_s=100), []
        for flag in ("--no-track-drift", "--track-drift"):
            series, moved = corrected(scanner, folder, flag), corrected(drifting, folder, flag)
            (mean, _), residual = np.linalg.lstsq(design, series[mask].T)[:2]
            amplitude = np.linalg.lstsq(design, series[scanner.active()].mean(axis=0))[0][1]
            found.append(
                (
                    image_error(moved[..., -1], moved[..., 0], mask),
                    np.median(mean / np.sqrt(residual)),
                    amplitude,
                )
            )
        _, tsnr, bold = np.divide(found[1], found[0]) - 1
        print(
            f"{trajectory}, 25 Hz: last frame {found[0][0]:.1%} → {found[1][0]:.2%} from the first; "
            f"no drift: tSNR {tsnr:+.2%}, BOLD {bold:+.2%}"
        )


with tempfile.TemporaryDirectory() as name:
    for part in (*[measured] * measure.DATA.is_dir(), simulated, leakage, drift):
        part(Path(name))
