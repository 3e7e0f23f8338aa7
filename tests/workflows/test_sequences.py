"""Pulseq scans through the commands: finding their sequences, and refusing the wrong ones."""

import runpy
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

import pulseq_scans as scans
import rtcorr
from pulseq_scans import Writer, spiral, write_scan
from rtcorr.formats.mrd_stream import write_stream
from rtcorr.formats.pulseq.choice import Clues, in_folder
from rtcorr.formats.pulseq.header import notes_of
from rtcorr.formats.raw import open_raw
from rtcorr.runtime.errors import InputError
from rtcorr.workflows.scans import open_scan
from scans import correct, load, run


def spirals(shots=2, volumes=1, offsets_m=(0.0,)):
    writer = Writer()
    for shot in list(range(shots)) * volumes:
        for offset_m in offsets_m:
            writer.excite(offset_m)
            writer.path(spiral(shots, 2 * np.pi * shot / shots))
    return writer


@pytest.fixture
def pair(measured):
    return [measured / f"epi-blip-pairs/twix/04_03_ramp_sampling_epi_96x96_pe{sign}.dat" for sign in "+-"]


def test_a_measured_pair_goes_from_dat_and_seq_to_corrected_images(pair, tmp_path):
    def pair_r(*options):
        for n, raw in enumerate(pair):
            run("correct", raw, "-o", tmp_path / f"{n}.nii", *options)
        a, b = (load(tmp_path / f"{n}.nii") for n in range(2))
        inside = a + b > 0.1 * np.percentile(a + b, 99)
        return np.corrcoef(a[inside], b[inside])[0, 1]

    run("fieldmap", pair[0], "--reverse", pair[1], "-o", tmp_path / "map.nii")
    uncorrected, corrected = pair_r(), pair_r("--fieldmap", tmp_path / "map.nii")
    assert uncorrected < 0.9
    assert corrected >= 0.94
    image = nibabel.load(tmp_path / "0.nii")
    assert image.shape[:3] == (96, 96, 1)
    assert image.header.get_zooms()[:3] == pytest.approx((220 / 96, 220 / 96, 4))


def test_a_dat_takes_only_the_sequence_with_its_signature(pair, tmp_path):
    with pytest.raises(InputError, match="the scanner played a sequence of signature 9d6df5a8"):
        run("check", pair[0], "--sequence", pair[1].with_suffix(".seq"))
    alone = Path(shutil.copy(pair[0], tmp_path / "meas.dat"))
    with pytest.raises(InputError, match=r"signature 9d6df5a8.*--sequence"):
        run("check", alone)
    said = run("check", alone, "--sequence", pair[0].parent)
    assert "pe+.seq" in said
    assert "XYZ in TRA" in said
    assert "Nothing looks wrong" in said


def test_a_sequence_without_the_scanners_signature_is_taken_with_a_warning(pair, tmp_path):
    # The opposite blips have the same counts and times, and turn the image over.
    (unsigned := tmp_path / "a.seq").write_text(
        pair[1].with_suffix(".seq").read_text().split("[SIGNATURE]")[0]
    )
    open_scan(pair[0], (said := []).append, {"sequence": unsigned})
    assert ["a.seq has no signature" in text for text in said] == [True]


def test_a_gradient_that_was_turned_off_on_the_scanner_is_named(pair, tmp_path):
    content = pair[0].read_bytes().replace(b"adFree[2]", b"adFree[9]")
    (raw := tmp_path / "meas.dat").write_bytes(content)
    with pytest.raises(InputError, match=r"y gradient .* scaled to 0%"):
        run("check", raw, "--sequence", pair[0].with_suffix(".seq"))


@pytest.mark.parametrize(
    ("other", "counts"),
    [
        ({"shots": 3}, "3 ADCs with 1200"),
        ({"volumes": 3}, "6 ADCs with 3600"),
        ({"volumes": 1}, "2 ADCs with 1200"),
    ],
)
def test_a_sequence_that_does_not_fit_is_refused_with_the_counts(tmp_path, other, counts):
    raw = write_scan(spirals(volumes=2), tmp_path / "scan.mrd")
    with pytest.raises(
        InputError, match=f"{counts} samples per coil, and the data have 4 readouts with 2400"
    ):
        run("check", raw, "--sequence", spirals(**other).write(tmp_path / "other.seq"))


def test_a_stopped_scan_is_taken_if_the_signature_vouches_for_it(tmp_path):
    (writer := spirals(volumes=3)).write(tmp_path / "scan.seq")
    xml = scans.header(PulseqSignature=writer.seq.signature_value)
    write_stream(tmp_path / "scan.mrd", xml, [scans.readouts(writer)[:4]])
    assert "stopped after 4 of the 6 ADCs" in run(
        "correct", tmp_path / "scan.mrd", "-o", tmp_path / "out.nii"
    )
    assert load(tmp_path / "out.nii").shape[3] == 2


def test_time_stamps_tell_of_another_sequence_with_the_same_counts(tmp_path):
    (writer := spirals()).write(tmp_path / "scan.seq")
    for ticks, doubts in ((11, 0), (40, 1)):
        first, second = scans.readouts(writer)
        late = np.frombuffer(second.head, scans.HEAD).copy()
        late["acquisition_time_stamp"] = ticks
        write_stream(tmp_path / "scan.mrd", scans.header(), [[first, second._replace(head=late.tobytes())]])
        open_scan(tmp_path / "scan.mrd", (said := []).append)
        assert sum("time stamps span 0.1 s" in text for text in said) == len(said) == doubts


def test_a_folder_is_searched_by_signature_and_then_by_name(tmp_path):
    for name, signature in (("a", "1" * 32), ("bold", "2" * 32), ("external", "3" * 32)):
        (tmp_path / f"{name}.seq").write_text(f"[VERSION]\n\n[SIGNATURE]\nHash {signature}\n")

    def found(*name, **texts):
        path = in_folder(tmp_path, Clues.of(scans.header(*name, **texts)))
        return path and path.stem

    assert found("bold", PulseqSignature="1" * 32) == "a"
    assert found("bold", PulseqSignature="4" * 32) is None
    assert found("bold", tFree="C:\\seq\\external.seq") == "external"
    assert found("Bold") == "bold"
    assert found("../a") is found("t1_mprage") is None


def test_a_mapping_scan_corrects_a_spiral_and_its_export_needs_no_sequence(tmp_path):
    echoes = Writer()
    for ky in range(-scans.N // 2, scans.N // 2):
        echoes.excite()
        echoes.line(ky)
        echoes.line(ky)
    mapping = write_scan(echoes, tmp_path / "gre.mrd", field=True)
    raw = write_scan(spirals(shots=1, volumes=3), tmp_path / "bold.mrd", field=True)
    sequence = raw.with_suffix(".seq").rename(tmp_path / "other.seq")
    options = ("--fieldmap", mapping, "--sequence", sequence, "--threads", 1)
    run("correct", raw, "-o", tmp_path / "out.nii", *options)
    image = nibabel.load(tmp_path / "out.nii")
    assert scans.error(image.get_fdata(), image.affine) < 0.04

    run("export", raw, "--sequence", sequence, "--anonymise", "-o", tmp_path / "whole.h5")
    assert notes_of(open_raw(tmp_path / "whole.h5").xml) is None
    np.testing.assert_allclose(
        correct(tmp_path / "whole.h5", "--fieldmap", mapping), image.get_fdata(), atol=1e-4
    )


def test_a_placeholder_header_is_not_made_anonymous_without_its_sequence(tmp_path):
    write_stream(raw := tmp_path / "a.mrd", scans.header(PulseqFile="b.seq"), [scans.readouts(spirals())])
    with pytest.raises(InputError, match=r"b\.seq.*give it with --sequence"):
        run("export", raw, "--anonymise", "-o", tmp_path / "anonymous.h5")
    run("export", raw, "-o", tmp_path / "whole.h5")
    assert Clues.of(open_raw(tmp_path / "whole.h5").xml).file == "b.seq"


def test_a_girf_delays_the_sequences_gradient_on_the_scanners_own_axis(tmp_path):
    writer = spirals(shots=1)
    k, *rest, times_s = writer.seq.calculate_kspace()
    k[0] = np.interp(times_s - 2e-5, times_s, k[0], left=0)  # In a transverse slice, x is the scanner's X.
    writer.seq.calculate_kspace = lambda: (k, *rest, times_s)
    raw, frequencies_hz = write_scan(writer, tmp_path / "scan.mrd"), np.arange(0, 40e3, 50)

    def error(*delays_s):
        responses = np.exp(-2j * np.pi * np.outer(frequencies_hz, delays_s))
        np.savez(girf := tmp_path / "girf.npz", freq=frequencies_hz, GIRF_FT=responses)
        image = rtcorr.correct(raw, sequence=raw.with_suffix(".seq"), girf=girf, threads=1)
        return scans.error(image.get_fdata(), image.affine)

    assert error(2e-5, 0, 0) < 0.02 < 0.04 < min(error(0, 0, 0), error(0, 2e-5, 0))


def test_spans_and_a_second_reading_give_the_same_readouts(tmp_path):
    raw = write_scan(spirals(offsets_m=(0.01, 0.0)), tmp_path / "scan.mrd", split=2)
    scan = open_scan(raw, pytest.fail)
    whole, spans = next(scan.blocks()), [span for span, _ in scan.heads()]
    assert [head for _, head in scan.heads()] == [r.head for r in whole]
    assert [r.head for block in scan.blocks([spans[3], spans[6]]) for r in block] == [
        whole[3].head,
        whole[6].head,
    ]
    write_stream(tmp_path / "read.mrd", scan.xml, [whole])
    for axes in ("plain", "xyz"):
        again = open_scan(
            tmp_path / "read.mrd", pytest.fail, {"sequence": raw.with_suffix(".seq"), "sequence_axes": axes}
        )
        for old, new in zip(whole, next(again.blocks()), strict=True):
            sign = 1 if axes == "xyz" else -1
            np.testing.assert_allclose(new.geometry[0], sign * old.geometry[0], atol=1e-4)
            np.testing.assert_array_equal(new.trajectory, old.trajectory * [sign, sign, 1])


def test_the_example_corrects_the_spiral_that_it_designs(tmp_path):
    main = runpy.run_path(Path(__file__).parents[2] / "examples/pulseq_spiral.py")["main"]
    uncorrected, corrected = main(tmp_path)
    assert corrected < 0.02 < 0.1 < uncorrected
