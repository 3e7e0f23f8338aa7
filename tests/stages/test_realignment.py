"""Realignment: of volumes moved by hand, of a measured run, and live, offline and refined."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import rtcorr
from rtcorr.simulate import head
from rtcorr.simulate.subject import Subject
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.stages.volumes.realignment import Realignment
from rtcorr_monitor.analysis import Analysis
from rtcorr_monitor.findings import findings
from scans import SPIRAL, Scan, correct, difference, load, run, true_map
from service import mrd_exchange

SHAPE, AFFINE = (40, 44, 20), from_matvec(np.diag([5.0, 5, 4]), (-97.5, -107.5, -38))
STILL, MOVED = (0.0,) * 6, (1.5, -2, 1, 0.03, -0.02, 0.04)
TO_MM = np.array([1, 1, 1, 50, 50, 50])
RUN = rtcorr.Run(id="run")
HEAD = SubjectScanner("epi", (48, 48), 20, 1, 4, subject=Subject(scalp=False, spacing_m=0.005))


@cache
def brain(pose, response=0):
    """The realistic head's image, with the coils' shading."""
    return HEAD.at(pose).truth(response)


@cache
def posed(pose):
    """The simple head after a turn about the origin, which is the grid's middle, and a shift."""
    fine = np.stack(np.meshgrid(*((np.arange(2 * n) - 0.5) / 2 for n in SHAPE), indexing="ij"), -1)
    ras_mm = apply_affine(AFFINE, fine)
    resting_mm = (ras_mm - pose[:3]) @ Rotation.from_rotvec(pose[3:]).as_matrix()
    values = head.density(resting_mm * (-1e-3, -1e-3, 1e-3))
    return np.float32(values.reshape(SHAPE[0], 2, SHAPE[1], 2, SHAPE[2], 2).mean((1, 3, 5)))


def image(data, repetition, **fields):
    return rtcorr.Image(
        data=np.float32(data), repetition=repetition, slice=None, **{"affine": AFFINE} | fields
    )


def realigned(volumes, target=None, affine=AFFINE):
    stage = Realignment(target, lambda _: None)
    return [stage(image(volume, n, affine=affine)) for n, volume in enumerate(volumes)]


def test_motion_through_the_shading_is_removed_from_the_first_steady_volume_on():
    rest, moved = brain(STILL), brain(MOVED)
    volumes = realigned([1.3 * moved, 1.1 * rest, rest, rest, moved, moved], affine=HEAD.affine)
    assert [v.framewise_displacement_mm is None for v in volumes] == [True] * 3 + [False] * 3
    assert volumes[5].motion * TO_MM == pytest.approx(MOVED * TO_MM, abs=0.08)
    assert volumes[4].framewise_displacement_mm == pytest.approx(9, abs=0.2)
    after, before, wanted = (gaussian_filter(one, 1.5)[..., 5:-5] for one in (volumes[5].data, moved, rest))
    assert difference(after, wanted) < difference(before, wanted) / 5


def test_an_activation_does_not_pass_for_the_shading_of_a_later_move():
    nod, active, found = (1, 1, 1, 0.02, 0, 0), HEAD.active(), []
    noise = np.random.default_rng(0).normal(0, 0.003, (10, *active.shape))
    for task in (0, 1):
        course = [brain(STILL, on * task) for on in (0, 1, 1, 0)] + [brain(nod, task)] * 6
        found.append(realigned(course + noise, affine=HEAD.affine)[-1].data[active].mean())
    # The interpolation blurs a little of it away.
    assert found[1] - found[0] == pytest.approx((brain(STILL, 1) - brain(STILL))[active].mean(), rel=0.15)


def test_a_reference_may_have_another_grid_and_contrast():
    other = 900 * np.sqrt(brain(STILL) / HEAD.shading()).swapaxes(0, 1)[::-1, 1:]
    affine = HEAD.affine @ [[0, 1, 0, 1], [-1, 0, 0, HEAD.matrix[1] - 1], [0, 0, 1, 0], [0, 0, 0, 1]]
    (volume,) = realigned([brain(MOVED)], (other, affine), HEAD.affine)
    assert volume.motion * TO_MM == pytest.approx(MOVED * TO_MM, abs=0.1)


def test_what_cannot_be_realigned_is_flagged_and_left_as_it_is():
    rest, noise = posed(STILL), np.float32(0.1 * np.random.default_rng(0).random(SHAPE))
    volumes = realigned([0 * rest, rest, noise, rest, np.roll(rest, 20, 0), posed(MOVED)])
    assert [volume.complete for volume in volumes] == [False, True, False, True, False, True]
    assert "lost" in volumes[2].problem
    assert np.array_equal(volumes[2].data, noise)
    assert volumes[5].motion * TO_MM == pytest.approx(MOVED * TO_MM, abs=0.15)
    assert "takes 6 slices" in realigned([rest[..., 8:12]])[0].problem
    assert "does not match" in realigned([rest], (noise, AFFINE))[0].problem


def test_check_tells_of_too_few_slices(tmp_path):
    assert "takes 6 slices" in run("check", Scan.of(SPIRAL).write(tmp_path / "raw.h5"), "--realign")


def test_the_dashboard_tells_a_creep_and_the_true_size_of_a_move():
    def warnings(poses, slices=slice(None)):
        analysis, random = Analysis(2, None), np.random.default_rng(0)
        for n, pose in enumerate(poses):
            data = (posed(STILL) + random.normal(0, 0.01, SHAPE))[..., slices]
            measures = analysis.add(image(data, n, motion=pose, method="svd"))
        return " ".join(findings(RUN, measures, 0.5))

    assert "3.0 mm from where it began" in warnings([(0, 0, z, 0, 0, 0) for z in np.linspace(0, 3, 12)])
    assert "moved 1.7 mm at volume 2" in warnings([STILL, STILL, (1, 1, 1, 0, 0, 0)])
    assert not warnings([None] * 8, slice(8, 12))


def test_feedback_follows_a_region_and_censors_a_move():
    feedback = runpy.run_path(Path(__file__).parents[2] / "examples/neurofeedback.py")["feedback"]
    mask = nibabel.Nifti1Image(np.ones((9, 9, 7)), from_matvec(3 * np.eye(3), (-40, 10, -9)))
    volumes = [posed(STILL)] * 9 + [posed(MOVED)] + [posed(STILL)] * 3
    volumes = [replace(v, data=v.data * (1.02 if v.repetition == 12 else 1)) for v in realigned(volumes)]
    percent = [value for _, value, _ in feedback(volumes, mask)]
    assert percent == pytest.approx([0, np.nan, np.nan, np.nan, 2], abs=0.02, nan_ok=True)


def test_a_measured_run_turns_as_spm_says(measured):
    folder = measured / "neurofeedback-run"
    series = nibabel.load(folder / "bold.nii.gz")
    before = np.moveaxis(np.float32(series.dataobj), -1, 0)[::5]
    volumes, listed = realigned(before, affine=series.affine), np.loadtxt(folder / "motion_spm.txt")[::5]
    # The listed angles have signs of their own.
    for axis, sign in ((3, 1), (4, -1), (5, 1)):
        assert np.corrcoef([v.motion[axis] for v in volumes], sign * listed[:, axis])[0, 1] > 0.95
    brain = before[0] > before[0].mean()
    assert np.median(np.std([v.data[brain] for v in volumes], 0)) < np.median(before[:, brain].std(0))


def test_images_are_realigned_and_refined_alike(tmp_path):
    series, reference = tmp_path / "bold.nii", tmp_path / "reference.nii"
    nibabel.save(nibabel.Nifti1Image(np.stack([posed(MOVED), posed(STILL)], -1), AFFINE), series)
    nibabel.save(nibabel.Nifti1Image(posed(STILL), AFFINE), reference)
    (tmp_path / "bold.json").write_text('{"RepetitionTime": 2, "EchoTime": 0.03}')
    offline = correct(series, "--realign-to", reference)
    assert difference(offline[..., 3:-3, 1], posed(STILL)[..., 3:-3]) < 0.03
    run("refine", series, "--realign-to", reference, "--workers", 1, "-o", tmp_path / "refined.nii")
    assert difference(load(tmp_path / "refined.nii"), offline) < 1e-4


def test_an_examination_has_one_reference_live_offline_and_refined(tmp_path, serve):
    subject, nod = HEAD.subject, (1, -1.5, 0.5, 0.02, 0, 0.02)
    scanner = SubjectScanner(
        "epi", (32, 32), slices=12, repetitions=3, coils=2, subject=subject, echo_times_s=(0.015, 0.04)
    )
    service = serve("--fieldmap", true_map(scanner, tmp_path), "--realign")
    assert any("not realigned" in text for text in mrd_exchange(service.mrd, Scan.of(scanner).stream())[0])
    service.stop()
    second = Scan.of(replace(scanner, poses=(nod, nod, STILL))).write(tmp_path / "second.h5")
    with rtcorr.Subscriber(service.start().publish, by="volume", timeout_s=60) as subscriber:
        run("send", second, "--to", service.ingest, "--rate", "max")
        live = list(subscriber.next_run())
    assert service.metric("rtcorr_framewise_displacement_millimetres") == live[-1].framewise_displacement_mm
    service.stop()
    assert live[0].motion == live[1].motion
    # To a tenth of these 7 mm pixels, with a map that has not followed the nod.
    assert live[0].motion * TO_MM == pytest.approx(nod * TO_MM, abs=0.6)
    assert live[4].motion * TO_MM == pytest.approx(STILL, abs=0.6)

    wanted = np.stack([volume.data for volume in live[::2]], -1)
    run("correct", service.runs[1], "-o", tmp_path / "out.nii", "--confounds", table := tmp_path / "out.tsv")
    assert difference(load(tmp_path / "out.nii"), wanted) < 1e-4
    assert difference(load(tmp_path / "out_echo-2.nii")[..., 2], live[5].data) < 1e-4
    rows = np.genfromtxt(table, names=True)
    assert rows["rot_z"] == pytest.approx([volume.motion[5] for volume in live[::2]], abs=1e-5)
    assert rows["motion_outlier00"].tolist() == [0, 0, 1]
    labels = ("--bids", tmp_path / "bids", "--subject", "1", "--task", "rest")
    run("refine", service.runs[1], "--method", "auto", "--workers", 1, *labels)
    stem = tmp_path / "bids/sub-1/func/sub-1_task-rest"
    assert difference(load(f"{stem}_echo-1_desc-rtcorr_bold.nii.gz"), wanted) < 1e-3
    refined = np.genfromtxt(f"{stem}_desc-confounds_timeseries.tsv", names=True)
    assert refined["trans_y"] == pytest.approx(rows["trans_y"], abs=0.01)
    assert difference(correct(second, "--confounds", table), correct(second)) == 0
    assert np.genfromtxt(table, names=True)["trans_y"][2] > 0.7
