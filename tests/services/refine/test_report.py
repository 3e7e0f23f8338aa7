"""What the report and the warnings say of a run, read in real Chromium."""

import csv
import re
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

import rtcorr
from scans import EPI, Scan, correct, difference, load, run, save

# Interleaved: the slice counters 0 to 5 are the NIfTI's slices 0, 2, 4, 1, 3 and 5.
SCANNER = replace(EPI, slices=6, repetitions=5, thickness_m=0.012)
UNCOVERED = "the field map does not cover slice {}, which is left uncorrected"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A run that counts from repetition 1 and lacks a line in volume 2 of slice 4. Its map has two slices."""
    folder, scan = tmp_path_factory.mktemp("report"), Scan.of(SCANNER)
    for one in scan.acquisitions:
        one.idx.repetition += 1
    scan.edit(
        "<repetition>.*</repetition>", "<repetition><minimum>1</minimum><maximum>5</maximum></repetition>"
    )
    scan.map(lambda a: [] if (a.idx.repetition, a.idx.slice, a.idx.kspace_encode_step_1) == (3, 2, 3) else a)
    fieldmap = save(folder / "map.nii", SCANNER.fieldmap_hz()[..., :2] + 60, SCANNER.affine)
    return scan.write(folder / "raw.h5"), "--fieldmap", fieldmap


def test_the_report_counts_as_the_nifti_does(tmp_path, inputs, program):
    stages = ("--stage", "levels=8", "--stage", "method=iterative", "--workers", 1)
    said = run("refine", *inputs, "-o", tmp_path / "bold.nii", "--keep-incomplete", *stages)
    assert re.search("iterative: error .* against itself with the exact operator", said)
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        page = playwright.chromium.launch(executable_path=program("chromium"), args=flags).new_page()
        page.goto((tmp_path / "bold.html").as_uri())
        warnings, text = page.locator(".warning").all_inner_texts(), page.inner_text("body")
        against = page.locator("tr.written td:nth-child(4)").all_inner_texts()
        assert page.evaluate("document.images.length > 3 && [...document.images].every(i => i.naturalWidth)")
    assert [one for one in warnings if "uncorrected" in one] == [UNCOVERED.format(n) for n in (3, 4, 5)]
    assert "volume 2, slice 4 has only 31 of its 32 readouts" in text
    assert " × ".join(map(str, load(tmp_path / "bold.nii").shape)) == "32 × 32 × 6 × 5"
    assert "32 × 32 × 6 × 5" in text
    assert "slices 0, 1, 3, 4, 5," in text
    assert against == ["the direct sum", "itself with the exact operator"]


def test_correct_and_check_name_the_slices_that_the_nifti_shows(tmp_path, inputs):
    output, table = tmp_path / "bold.nii", tmp_path / "frames.tsv"
    with pytest.raises(rtcorr.InputError, match=r"^volume 2, slice 4 has only 31"):
        run("correct", *inputs, "-o", output)
    assert "volume 2, slice 4 has only 31" in run("check", inputs[0])
    said = run("correct", *inputs, "-o", output, "--keep-incomplete", "--table", table)
    image, plain = load(output)[..., 0], correct(inputs[0], "--keep-incomplete")[..., 0]
    unchanged = [n for n in range(6) if difference(image[..., n], plain[..., n]) < 0.02]
    assert unchanged == [n for n in range(6) if UNCOVERED.format(n) in said] == [3, 4, 5]
    rows = list(csv.DictReader(table.read_text().splitlines(), delimiter="\t"))
    assert len(rows) == 30
    for row in rows:
        assert int(row["nifti_volume"]) == int(row["repetition"]) - 1
        assert int(row["nifti_slice"]) == (0, 2, 4, 1, 3, 5)[int(row["slice"])]


def test_one_frame_is_not_plural(tmp_path):
    raw = Scan.of(replace(EPI, slices=1, repetitions=1)).write(tmp_path / "raw.h5")
    assert ": 1 frame;" in run("correct", raw, "-o", tmp_path / "bold.nii")
