"""The time course of a head that moves, for any options of `rtcorr correct`.

    python benchmarks/restless.py                                 the baselines of every run
    python benchmarks/restless.py restless spiral -- --realign    these runs, with these options as well

The brain is nilearn's ICBM152. Each run is simulated once, into benchmarks/results/restless or the folder
that RTCORR_RESTLESS names: raw.h5, the first volume's true map, and truth.npz. Delete it to simulate again.

The fluctuation is each voxel's temporal deviation in percent of the brain's mean, after smoothing by
σ = 0.7 voxel, two voxels inside the brain's rim and the slab's faces. Steep is where the field is over 20 Hz
from the centre frequency.
"""

import measure  # isort: skip

import contextlib
import io
import os
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtcorr.cli.main import build
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.simulate import movement, tissues
from rtcorr.simulate.subject import Subject
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.workflows.simulation import write_true_map

CACHE = Path(os.environ.get("RTCORR_RESTLESS") or measure.RESULTS / "restless")
VOLUMES, BLOCK = 40, 5
POSES = movement.restless(VOLUMES)
NOISE = {"noise": 0.008, "bold_per_s": 1.0}
RUNS = {
    "restless": {"poses": POSES},
    "still": NOISE,
    "task": {"poses": movement.nodding(np.arange(VOLUMES) // BLOCK % 2, 0.6, 1.0)},
    "noisy": {"poses": POSES, "breathing_hz": 0.5} | NOISE,
    "spiral": {"poses": POSES, "trajectory": "spiral"},
    "everything": {"poses": POSES, "breathing_hz": 0.5, "within_volumes": True, "dummy_scans": 0} | NOISE,
}
"""How each differs from a still head with no noise and no activation. The last has a scalp too."""


@cache
def icbm152(scalp=True):
    """Return a subject with the ICBM152's tissues. Fluid is what they leave of the brain's mask."""
    from nilearn import datasets

    grey, white = datasets.load_mni152_gm_template(1), datasets.load_mni152_wm_template(1)
    affine, grey, white = grey.affine, grey.get_fdata(dtype="f4"), white.get_fdata(dtype="f4")
    inside = ndimage.binary_fill_holes(np.asarray(datasets.load_mni152_brain_mask(1).dataobj) > 0)
    fluid = np.clip(ndimage.gaussian_filter(inside.astype("f4"), 1) - grey - white, 0, 1)
    return Subject(tissues.from_volumes(grey, white, fluid, affine), scalp, spacing_m=0.002)


def scanner(name):
    subject = icbm152(name == "everything")
    quiet = SubjectScanner("epi", (64, 64), 24, VOLUMES, 12, noise=0, bold_per_s=0, subject=subject)
    return replace(quiet, block_s=BLOCK * quiet.repetition_time_s, **RUNS[name])


def simulate(scan, folder):
    """Write a scan with its map and truth. truth.npz comes last, and marks the folder as whole."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "raw.h5").unlink(missing_ok=True)
    write_hdf5(folder / "raw.h5", scan.xml, scan.blocks())
    image, poses = scan.truth(), np.array([scan.pose(n) for n in range(scan.repetitions)])
    write_true_map(folder, scan)
    fields_hz = {pose: scan.at(pose).fieldmap_hz() for pose in set(map(tuple, poses))}
    np.savez(
        folder / "truth.npz", version=1, affine=scan.affine, poses=poses, image=image, brain=scan.mask(),
        fields_hz=np.stack([fields_hz[tuple(pose)] for pose in poses], -1), shading=scan.shading(),
        active=scan.active(), bold=scan.truth(1) - image, response=scan.response(),
        steady=0 if scan.dummy_scans is None else 3,
    )  # fmt: skip


@dataclass
class Run:
    """One of `RUNS`, simulated if it is not in the cache."""

    name: str

    @cached_property
    def folder(self):
        if not (CACHE / self.name / "truth.npz").exists():
            scan, start_s = scanner(self.name), time.process_time()
            simulate(scan, CACHE / self.name)
            print(f"Simulated {self.name} in {time.process_time() - start_s:.0f} s of CPU", flush=True)
        return CACHE / self.name

    @cached_property
    def truth(self):
        return dict(np.load(self.folder / "truth.npz"))

    def correct(self, *options):
        """Return the series [x, y, slice, volume] that `rtcorr correct` makes with the true first map."""
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            raw, output = self.folder / "raw.h5", Path(folder) / "bold.nii"
            words = ("correct", raw, "--fieldmap", self.folder / "fieldmap.nii.gz", "-o", output, *options)
            build()(list(map(str, words)), standalone_mode=False)
            return np.asarray(nibabel.load(output, mmap=False).dataobj)

    def realigned(self, series, poses=None):
        """Return a series resampled to the head at rest by cubic splines, by default with the true motion."""
        to_mm, centre = self.truth["affine"][:3, :3], (np.array(series.shape[:3]) - 1) / 2
        volumes = []
        for n, pose in enumerate(self.truth["poses"] if poses is None else poses):
            matrix = np.linalg.solve(to_mm, Rotation.from_rotvec(pose[3:]).as_matrix() @ to_mm)
            offset = centre - matrix @ centre + np.linalg.solve(to_mm, pose[:3])
            volumes.append(ndimage.affine_transform(series[..., n], matrix, offset, mode="nearest"))
        return np.stack(volumes, axis=-1)

    @cached_property
    def inner(self):
        return ndimage.binary_erosion(self.truth["brain"], iterations=2)

    def maps(self, series):
        """Return each voxel's fluctuation and the task's effect, in percent of the brain's mean.

        Volumes before the steady state are left out. Where there is activation, the fluctuation is what the
        task's regressor leaves.
        """
        first = int(self.truth["steady"])
        smooth = ndimage.gaussian_filter(np.abs(series[..., first:]).astype(float), (0.7, 0.7, 0.7, 0))
        change = 100 * (smooth - smooth.mean(axis=-1, keepdims=True)) / smooth[self.inner].mean()
        task = self.truth["response"][first:] - self.truth["response"][first:].mean()
        effect = change @ task / (task @ task)
        return (change - (effect * self._activated)[..., None] * task).std(axis=-1), effect

    @cached_property
    def _activated(self):
        return ndimage.binary_dilation(self.truth["bold"] > 0.1 * self.truth["bold"].max(), iterations=2)

    def score(self, series, poses=None):
        """Return the figures of a series, and of any estimated poses [volume, 6].

        False activation is the RMS of the task's effect outside the active region. The BOLD amplitude, in
        percent of the active voxels' own mean, and the median tSNR are of the series as it is, not smoothed.
        The amplitude is also fitted with the true poses as confounds, which take up any step at a move.
        The pose error is the RMS displacement, over the brain and the volumes, between true and given poses.
        """
        truth, (fluctuation, effect) = self.truth, self.maps(series)
        steep = self.inner & (np.abs(truth["fields_hz"][..., 0]) > 20)
        steady = np.abs(series[..., int(truth["steady"]) :])
        design = np.column_stack([np.ones(steady.shape[-1]), truth["response"][int(truth["steady"]) :]])
        figures = {
            "rms": _rms(fluctuation[self.inner]),
            "median": np.median(fluctuation[self.inner]),
            "steep": _rms(fluctuation[steep]),
            "steep_median": np.median(fluctuation[steep]),
            "false": _rms(effect[self.inner & ~self._activated]),
        }
        if truth["bold"].any():
            rest, change = np.linalg.lstsq(design, steady[truth["active"]].mean(axis=0))[0]
            posed = np.column_stack([design, truth["poses"][int(truth["steady"]) :]])
            with_poses = np.linalg.lstsq(posed, steady[truth["active"]].mean(axis=0))[0]
            figures["bold_with_poses"] = 100 * with_poses[1] / with_poses[0]
            quiet = steady[self.inner & ~self._activated]
            figures |= {"bold": 100 * change / rest, "tsnr": np.median(quiet.mean(-1) / quiet.std(-1))}
        if poses is not None:
            points_mm = np.argwhere(truth["brain"]) - (np.array(truth["brain"].shape) - 1) / 2
            points_mm = points_mm @ truth["affine"][:3, :3].T
            errors_mm = [
                _rms(np.linalg.norm(_moved(points_mm, given) - _moved(points_mm, true), axis=1))
                for given, true in zip(np.asarray(poses), truth["poses"], strict=True)
            ]
            figures |= {"pose_mm": _rms(errors_mm), "worst_pose_mm": max(errors_mm)}
        return {name: float(value) for name, value in figures.items()}

    def baselines(self):
        published = self.correct()
        return {
            "as published": published,
            "realigned with the true motion": self.realigned(published),
            "not corrected, so realigned": self.realigned(self.correct("--method", "none")),
        }


def _rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _moved(points_mm, pose):
    return Rotation.from_rotvec(pose[3:]).apply(points_mm) + pose[:3]


def field_figures():
    rest = scanner("still")
    brain, field_hz = rest.mask(), rest.fieldmap_hz()
    # The nod is seen from the head: the slices turn with it, about the volume's centre.
    nod, turn = rest.at((0, 0, 0, np.radians(2), 0, 0)), Rotation.from_rotvec((-np.radians(2), 0, 0))
    change_hz = replace(nod, directions=tuple(map(tuple, turn.apply(np.eye(3))))).fieldmap_hz() - field_hz
    print(
        f"The field in the brain: deviation {field_hz[brain].std():.1f} Hz, peak "
        f"{np.abs(field_hz[brain]).max():.0f} Hz; a nod of 2° adds {_rms(change_hz[brain]):.1f} Hz RMS"
    )


def main(words):
    names, options = (
        (words[: words.index("--")], words[words.index("--") + 1 :]) if "--" in words else (words, [])
    )
    if not names:
        field_figures()
    for run in map(Run, names or RUNS):
        found = run.baselines() | ({" ".join(options): run.correct(*options)} if options else {})
        for title, series in found.items():
            figures = "  ".join(f"{name} {value:.2f}" for name, value in run.score(series).items())
            print(f"{run.name:<11}{title:<32}{figures}", flush=True)
        panels = {
            f"{title}, slice {index}": (run.maps(series)[0] * run.inner)[..., index]
            for index in (4, 14)
            for title, series in found.items()
        }
        measure.draw(f"restless-{run.name}", panels, len(found), vmin=0, vmax=3)


if __name__ == "__main__":
    main(sys.argv[1:])
