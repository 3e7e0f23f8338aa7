"""The confounds table, on time courses whose answers are known."""

import numpy as np
import pytest
from nilearn.interfaces.fmriprep import load_confounds

import rtcorr
from rtcorr.formats.confounds import Confounds

VOLUMES = 100
HEAD = np.pad(np.ones((20, 16, 6), np.float32), ((4, 6), (5, 3), (0, 0)))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """White noise of 1%, which is threefold in volume 50. The first two are 10% and 3% too bright."""
    confounds, random, last = Confounds(), np.random.default_rng(0), HEAD
    for n in range(VOLUMES):
        noise = random.normal(0, 0.03 if n == 50 else 0.01, HEAD.shape)
        data, steps = HEAD * ({0: 1.1, 1: 1.03}.get(n, 1) + noise), {}
        if n:
            steps["framewise_displacement_mm"] = 0.6 if n == 70 else 0.1
            steps["dvars_percent"] = 100 * np.sqrt(np.mean((data - last)[HEAD > 0] ** 2))
        pose, last = tuple(random.normal(0, 0.01, 6)), data
        volume = rtcorr.Image(data=data, affine=np.eye(4), repetition=n, slice=None, motion=pose, **steps)
        confounds.add(volume, data.mean())
    path = tmp_path_factory.mktemp("func") / "sub-1_task-rest_desc-confounds_timeseries.tsv"
    path.write_text(confounds.text(2.0))
    return path


def test_standardised_dvars_is_1_for_noise_and_outliers_are_marked(table):
    rows = np.genfromtxt(table, names=True)
    assert np.isnan(rows["std_dvars"][0])
    # The bright volumes raise the autocorrelation, and so lower the expected step a little.
    assert np.median(rows["std_dvars"][1:]) == pytest.approx(1.05, abs=0.06)
    assert rows["std_dvars"][50] / rows["std_dvars"][40] == pytest.approx(np.sqrt((9 + 1) / 2), rel=0.06)
    marked = {name: rows[name].argmax() for name in rows.dtype.names if "outlier" in name}
    assert marked == {f"non_steady_state_outlier0{n}": n for n in range(2)} | {
        f"motion_outlier0{n}": row for n, row in enumerate((1, 2, 50, 51, 70))
    }


def test_nilearn_reads_it(table):
    image = str(table.with_name("sub-1_task-rest_desc-preproc_bold.nii.gz"))
    confounds, kept = load_confounds(
        image, ("motion", "high_pass", "scrub"), scrub=0, fd_threshold=0.5, std_dvars_threshold=1.5
    )
    # The 196 steady seconds hold three half periods of over 64 s, of which fMRIPrep takes two.
    assert confounds.shape == (VOLUMES, 24 + 2)
    assert np.isfinite(confounds.to_numpy()).all()
    assert sorted(set(range(VOLUMES)) - set(kept)) == [0, 1, 2, 50, 51, 70]
