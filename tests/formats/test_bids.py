"""BIDS derivatives, as the official validator and an analysis see them."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import rtcorr
from rtcorr.simulate import head
from rtcorr.simulate.scanner import Scanner
from rtcorr.workflows.simulation import write_scan
from scans import SPIRAL, Scan, correct, load, run, true_map, validator_errors

TASK = Scanner("epi", slices=3, repetitions=60, coils=2, centre_m=(0, 0, -0.015), noise=0.01)


def test_the_dataset_is_valid_and_its_activation_lies_in_the_true_place(tmp_path):
    import pandas
    from nilearn.glm.first_level import FirstLevelModel

    write_scan(tmp_path, TASK, mapping_scan=False)
    dataset, labels = tmp_path / "bids", ("--subject", "01", "--task", "blocks", "--run", "2")
    run("refine", tmp_path / "raw.h5", "--fieldmap", tmp_path / "fieldmap.nii.gz", "--bids", dataset, *labels)
    assert validator_errors(dataset) == []
    bold = dataset / "sub-01/func/sub-01_task-blocks_run-2_desc-rtcorr_bold.nii.gz"
    sidecar = json.loads(Path(str(bold).replace(".nii.gz", ".json")).read_text())
    assert (sidecar["RepetitionTime"], sidecar["EchoTime"], sidecar["TaskName"]) == (2, 0.03, "blocks")
    assert sidecar["SliceTiming"] == pytest.approx([0, 4 / 3, 2 / 3], abs=0.003)  # Interleaved.
    assert sidecar["RTCorr"]["Version"] == rtcorr.__version__
    assert len(sidecar["RTCorr"]["FieldMapSHA256"]) == 64

    # The change is in proportion to the resting signal, which is uneven within the patch.
    points_m = np.stack([TASK.points_m(index, 8) for index in range(3)], 2)
    centre = np.divide(center_of_mass(head.active(points_m) * head.density(points_m)), (8, 8, 1))

    def found(data):
        """The overlap of the significant voxels with the truth, and their centre's distance in voxels."""
        mask = nibabel.Nifti1Image(TASK.mask().astype(np.uint8), TASK.affine)
        with warnings.catch_warnings(action="ignore"):
            model = FirstLevelModel(t_r=sidecar["RepetitionTime"], mask_img=mask, noise_model="ols")
            model.fit(
                nibabel.Nifti1Image(data, TASK.affine), pandas.read_csv(tmp_path / "events.tsv", sep="\t")
            )
            significant, true = model.compute_contrast("task").get_fdata() > 4.5, TASK.active()
        shift = np.argwhere(significant).mean(axis=0) - centre
        return 2 * (significant & true).sum() / (significant.sum() + true.sum()), np.linalg.norm(shift)

    before, after = found(correct(tmp_path / "raw.h5")), found(load(bold))
    assert after[0] > max(0.8, before[0] + 0.1)
    assert after[1] < min(0.3, before[1] / 3)

    # The report's tSNR is that of the file, once a line is fitted to each voxel.
    series = load(bold)[TASK.mask()].T
    residual = series - np.vander(np.arange(60), 2) @ np.polyfit(np.arange(60), series, 1)
    page = (dataset / "sub-01_task-blocks_run-2.html").read_text()
    reported = float(page.partition("median tSNR ")[2].partition("<")[0])
    assert reported == pytest.approx(np.median(series.mean(0) / residual.std(0, ddof=2)), rel=0.08)
    for title in ("Before", "After", "Field map", "Level masks", "Error per stage", "tSNR"):
        assert f"<h2>{title}" in page
    assert page.count("src=") == page.count('src="data:image/png')


def test_labels_come_from_names_and_a_scanners_text_stays_text(tmp_path):
    options = (
        "--fieldmap",
        true_map(SPIRAL, tmp_path),
        "--levels",
        8,
        "--bids",
        dataset := tmp_path / "bids",
    )
    echoes = Scan.of(replace(SPIRAL, echo_times_s=(0.02, 0.04))).write(tmp_path / "sub-a_ses-1_task-rest.h5")
    marked = Scan.of(SPIRAL).edit("simulated spiral", "&lt;script&gt;alert(1)&lt;/script&gt;")
    marked = marked.edit("<TR>2000", "<TR>500").write(tmp_path / "sub-b_task-rest_run-01.h5")
    assert "give --repetition-time" in run("refine", echoes, marked, *options)
    assert validator_errors(dataset) == []
    assert sorted(str(path.relative_to(dataset)) for path in dataset.rglob("*.gz")) == [
        "sub-a/ses-1/func/sub-a_ses-1_task-rest_echo-1_desc-rtcorr_bold.nii.gz",
        "sub-a/ses-1/func/sub-a_ses-1_task-rest_echo-2_desc-rtcorr_bold.nii.gz",
        "sub-b/func/sub-b_task-rest_run-01_desc-rtcorr_bold.nii.gz",
    ]
    page = (dataset / "sub-b_task-rest_run-01.html").read_text()
    assert "&lt;script&gt;alert" in page
    assert "<script" not in page
    sidecar = dataset / "sub-b/func/sub-b_task-rest_run-01_desc-rtcorr_bold.json"
    assert "SliceTiming" not in json.loads(sidecar.read_text())

    assert "up to date" in run("refine", echoes, *options)
    run("refine", marked, *options, "--repetition-time", 2)
    assert json.loads(sidecar.read_text())["SliceTiming"] == pytest.approx([0, 4 / 3, 2 / 3], abs=0.003)
    assert nibabel.load(sidecar.with_suffix(".nii.gz")).header["pixdim"][4] == 2

    for extra, message in [
        (("--subject", "../x"), "only letters and digits"),
        (("--subject", "a", "--session", "1", "--run", "x"), "only digits"),
    ]:
        with pytest.raises(rtcorr.InputError, match=message):
            run("refine", marked, *options, *extra)
    with pytest.raises(rtcorr.InputError, match="made from another scan"):
        run(
            "refine",
            Scan.of(SPIRAL).write(tmp_path / "other.h5"),
            *options,
            "--subject",
            "b",
            "--task",
            "rest",
            "--run",
            "01",
        )
    (dataset / "dataset_description.json").write_text('{"Name": "raw study"}')
    with pytest.raises(rtcorr.InputError, match="not a derivative dataset"):
        run("refine", echoes, *options)
