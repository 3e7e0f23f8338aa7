"""A map from a reversed pair of raw scans of the realistic head, against its true field.

The head is that of restless.py, with its scalp: 64² × 24 EPI, one coil, and a 35 ms train. When it moves
between the two scans, its field changes too. The error is against the first scan's field, in the brain.
The second scan has its own seed, for its own noise, and so is taken for another examination with a warning.
"""

import measure  # isort: skip

import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

from restless import icbm152
from rtcorr.cli.main import build
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.simulate.subject_scanner import SubjectScanner

FIRST = SubjectScanner("epi", (64, 64), 24, 1, 1, spin_echo=True, bold_per_s=0, subject=icbm152())
# How both scans differ from that, and the second one's pose.
CASES = {
    "at rest": ({}, (0,) * 6),
    "moved by 2° and 2 mm": ({}, (1.6, 0, -1.2, *np.radians((1.2, -1, 1.2)))),
    "moved by 7° and 6 mm": ({}, (-4.8, 0, 3.6, *np.radians((4, 3, -5)))),
    "an SNR of 9": ({"noise": 0.06}, (0,) * 6),
    "gradient echoes": ({"spin_echo": False}, (0,) * 6),
}


def estimated_hz(first, second, folder):
    paths = [str(folder / name) for name in ("first.h5", "second.h5", "map.nii")]
    for path, scan in zip(paths, (first, second), strict=False):
        write_hdf5(Path(path), scan.xml, scan.blocks())
    build()(["fieldmap", paths[0], "--reverse", paths[1], "-o", paths[2]], standalone_mode=False)
    return nibabel.load(paths[2], mmap=False).get_fdata()


def main():
    brain, true_hz, panels = FIRST.mask(), FIRST.fieldmap_hz(), {}
    print(f"The field's RMS in the brain is {np.sqrt(np.mean(true_hz[brain] ** 2)):.1f} Hz")
    for name, (changes, pose) in CASES.items():
        first = replace(FIRST, **changes)
        with tempfile.TemporaryDirectory() as folder:
            error_hz = estimated_hz(first, replace(first.at(pose), blips=-1, seed=1), Path(folder)) - true_hz
        rms_hz, median_hz = np.sqrt(np.mean(error_hz[brain] ** 2)), np.median(np.abs(error_hz[brain]))
        print(f"{name}: RMS error {rms_hz:.1f} Hz, median {median_hz:.1f} Hz")
        panels[name] = (error_hz * brain)[..., 6]
    measure.draw("pair-simulated", panels, cmap="RdBu_r", vmin=-30, vmax=30)


if __name__ == "__main__":
    main()
