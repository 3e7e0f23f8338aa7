"""`--track-field`: the change of field from the phase, and the slices that are corrected for it."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pytest
from nibabel.affines import from_matvec

import physics
from rtcorr import InputError
from rtcorr.fieldmaps.field_change import FieldChange
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.recon.small_change import BlurChange, ShiftChange
from rtcorr.runtime.threads import Inline
from rtcorr.simulate.scanner import Scanner
from rtcorr_refine.live_images import index_images, read_images
from scans import correct, difference, load, run, save

X, Y = physics.grid((48, 40))
OBJECT = (physics.phantom(X, Y) * np.exp(2j * (X - 2 * X * X + Y / 4))).astype(np.complex64)
INSIDE, NO_TURN = np.abs(OBJECT) > 0, np.ones_like(OBJECT)
EPI = Scanner(
    "epi",
    (32, 32),
    2,
    2,
    3,
    thickness_m=0.006,
    noise=0.001,
    field_scale=0.5,
    echo_spacing_us=700,
    t2_star_s=0.05,
)
SPIRAL = replace(EPI, trajectory="spiral", readout_s=0.015, shots=2, echo_times_s=(0.02,))
MULTIBAND = replace(EPI, slices=4, coils=12, helmet=True, multiband=2, caipi=2, thickness_m=0.015)
ECHOES = replace(EPI, echo_times_s=(0.012, 0.03), echo_spacing_us=500, field_scale=1.2)


@cache
def blocks(scanner):
    return list(scanner.blocks())


def changing(scanner):
    """A run whose field grows by a third before its last volume."""
    frames = scanner.slices // scanner.multiband
    return (
        blocks(scanner)[:-frames]
        + blocks(replace(scanner, field_scale=scanner.field_scale * 4 / 3))[-frames:]
    )


def series(scanner, readouts, *, mapped=True, fieldmap=None, said=None, pipeline=None, **options):
    """Return the first echo's images as [x, y, slice, volume]."""
    fieldmap = fieldmap or FieldMap(
        scanner.fieldmap_hz(), np.ones(scanner.mask().shape, bool), scanner.affine
    )
    setup = Setup(Settings(multiband=scanner.multiband, **options), fieldmap if mapped else None)
    context, results = (
        setup.for_run(parse_header(scanner.xml), [].append if said is None else said.append),
        [],
    )
    with ThreadPoolExecutor(setup.threads) as pool:
        chain = Pipeline(context, pool, [results.append], **pipeline or {})
        for block in readouts:
            chain.add(block)
        chain.finish()
    images = [result.image for result in results if result.image.echo == 0 and result.image.data.size]
    images.sort(key=lambda image: (image.repetition, image.affine[2, 3]))
    volumes = len({image.repetition for image in images})
    return np.reshape([i.data for i in images], (volumes, -1, *scanner.matrix)).transpose(2, 3, 1, 0)


def step(images, mask):
    return difference(np.abs(images[..., -1])[mask], np.abs(images[..., 0])[mask])


def test_a_quarter_turn_back_in_25_ms_is_10_hz_more():
    measure = FieldChange(OBJECT, 0.025)
    np.testing.assert_allclose(measure(-1j * OBJECT), 10, atol=1e-3)
    np.testing.assert_allclose(measure(-1j * OBJECT, expected_hz=65), 50, atol=1e-3)


def test_wraps_are_undone_and_activation_is_no_field():
    change_hz, measure = 130 * (X - 0.02) - 60 * (Y + 0.01), FieldChange(OBJECT, 0.03)
    found_hz = measure(OBJECT * np.exp(-2j * np.pi * 0.03 * change_hz).astype(np.complex64))
    assert np.ptp(change_hz[INSIDE]) > 2 / 0.03
    assert np.median(np.abs(found_hz - change_hz)[INSIDE]) < 0.1
    assert np.abs(found_hz - change_hz)[INSIDE].max() < 4
    assert np.abs(measure(OBJECT * (1 + 0.1 * (np.hypot(X, Y) < 0.1)).astype(np.float32))).max() < 1e-3


def test_with_no_signal_the_change_is_the_expected_one():
    first, later = np.random.default_rng(0).standard_normal((2, 48, 80), np.float32).view(np.complex64)
    np.testing.assert_array_equal(FieldChange(first, 0.03)(later, 3.0), 3)
    np.testing.assert_array_equal(FieldChange(0 * first, 0.03)(0 * later), 0)
    assert np.abs(FieldChange(OBJECT + first / 50, 0.03)(OBJECT + later / 50)).max() < 1


def test_50_hz_at_1_ms_for_each_of_40_lines_is_two_pixels():
    moved, change_hz = np.roll(OBJECT, 2, axis=1), np.full(X.shape, 50, np.float32)
    times_s = np.broadcast_to(1e-3 * np.fft.fftfreq(40, 1 / 40), X.shape)
    for undo in (ShiftChange(X.shape, 1, 0.04, 0.03, jacobian=True), BlurChange(times_s)):
        np.testing.assert_allclose(undo(moved, change_hz, NO_TURN), OBJECT, atol=1e-4)


@pytest.mark.parametrize(("echo_time_s", "gain"), [(0.0, 1.02), (0.03, 1.01)])
def test_a_stretch_of_2_percent_thins_the_signal_less_where_its_echo_comes_earlier(echo_time_s, gain):
    undo, change_hz = ShiftChange(X.shape, 1, 0.04, echo_time_s, jacobian=True), (20 * Y).astype(np.float32)
    assert abs(undo(np.ones_like(OBJECT), change_hz, NO_TURN)[24, 20]) == pytest.approx(gain, abs=1e-3)


def test_the_series_is_the_direct_sum():
    k = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in X.shape), indexing="ij"), -1)
    times_s, change_hz = 0.02 * np.sum(k * k, -1) / 976, physics.field(X, Y, 60).astype(np.float32)
    wanted = physics.conjugate_phase(np.fft.fft2(np.fft.ifftshift(OBJECT))[None], k, times_s, 1, change_hz)
    assert difference(BlurChange(times_s)(OBJECT, change_hz, NO_TURN), wanted[0]) < 1e-3


@pytest.mark.parametrize(
    "scanner", [EPI, replace(EPI, blips=-1), SPIRAL, MULTIBAND], ids=["up", "down", "spiral", "multiband"]
)
def test_a_sudden_change_is_corrected_nearly_as_by_its_true_map(scanner):
    plain, tracked = (series(scanner, changing(scanner), track_field=on) for on in (False, True))
    later, mask = replace(scanner, field_scale=scanner.field_scale * 4 / 3), scanner.mask()
    with_true_maps = np.stack([plain[..., 0], series(later, blocks(later))[..., -1]], -1)
    left, gap = (step(images, mask) - step(with_true_maps, mask) for images in (tracked, plain))
    assert left < gap / 4
    assert difference(tracked[..., 0], plain[..., 0]) < 1e-4


def test_a_drift_of_several_wraps_is_followed_whatever_is_skipped():
    scanner = replace(EPI, repetitions=8, drift_hz=80)
    whole = series(scanner, blocks(scanner), track_field=True, threads=1)
    assert step(whole, scanner.mask()) < 0.01
    skipping = {"substitute": lambda blank, _: blank if blank.repetition < 7 else None}
    last = series(scanner, blocks(scanner), pipeline=skipping, track_field=True, threads=3)
    assert difference(last[..., 0], whole[..., 7]) < 1e-5


@pytest.mark.parametrize(("vendor", "sign"), [("GE", 1), ("Siemens", -1)])
def test_images_with_phase_follow_a_drift(tmp_path, vendor, sign):
    # Each 12.5 Hz moves 40 lines of 2 ms by one pixel, and turns the phase at 30 ms by 3/8.
    volumes = [np.roll(OBJECT, n, axis=1) * np.exp(-2j * np.pi * sign * 0.375 * n) for n in range(4)]
    data, path = np.stack(volumes, -1)[:, :, None].astype(np.complex64), tmp_path / "bold.nii"
    sidecar = {"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.002, "EchoTime": 0.03}
    path.with_suffix(".json").write_text(json.dumps(sidecar | {"Manufacturer": vendor}))
    nibabel.save(nibabel.Nifti1Image(data, np.diag([3.0, 3, 3, 1])), path)
    assert difference(correct(path, "--track-field")[:, :, 0, 3], np.abs(OBJECT)) < 0.01
    save(path, np.abs(data), np.diag([3.0, 3, 3, 1]))
    assert "its images have no phase" in run("correct", path, "-o", tmp_path / "out.nii", "--track-field")


def test_images_whose_phase_runs_against_the_map_get_a_warning(tmp_path):
    field_hz, path, affine = physics.field(X, Y, 150), tmp_path / "bold.nii", np.diag([3.0, 3, 3, 1])
    data = (OBJECT * np.exp(2j * np.pi * 0.03 * field_hz))[..., None, None].astype(np.complex64)
    nibabel.save(nibabel.Nifti1Image(data, affine), path)
    sidecar = {"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.0002, "EchoTime": 0.03}
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    options = ("--track-field", "--fieldmap", save(tmp_path / "map.nii", field_hz[..., None], affine))
    assert "give --conjugate" in run("correct", path, "-o", tmp_path / "one.nii", *options)
    assert "against" not in run("correct", path, "-o", tmp_path / "two.nii", *options, "--conjugate")


@pytest.mark.parametrize(
    "scanner",
    [
        ECHOES,
        replace(ECHOES, trajectory="spiral", readout_s=0.015, shots=2),
        replace(MULTIBAND, echo_times_s=ECHOES.echo_times_s, echo_spacing_us=500),
    ],
    ids=["epi", "spiral", "multiband"],
)
def test_echoes_need_no_map(scanner):
    mapped, said = series(scanner, blocks(scanner)), []
    errors = [
        physics.error(images[..., 0], mapped[..., 0], scanner.mask())
        for on in (False, True)
        for images in [series(scanner, blocks(scanner), mapped=False, said=said, track_field=on)]
    ]
    assert errors[1] < errors[0] / 3
    assert not said


def test_live_offline_and_refined_agree_with_no_map(tmp_path, serve):
    write_hdf5(raw := tmp_path / "raw.h5", (scanner := replace(ECHOES, repetitions=4)).xml, changing(scanner))
    run("correct", raw, "-o", tmp_path / "offline.nii", "--track-field")
    assert "give no field map" not in run("check", raw, "--track-field")
    run("send", raw, "--to", (service := serve("--track-field")).ingest, "--rate", "max")
    service.stop()
    assert not json.loads((service.runs[0] / "end.json").read_text())["warnings"]
    by_slice = (
        read_images(service.runs[0], spans) for spans in index_images(service.runs[0]).slices.values()
    )
    live = np.abs([[i.data for i, _ in images if i.echo == 0] for images in by_slice]).transpose(2, 3, 0, 1)
    run("refine", raw, "-o", tmp_path / "refined.nii", "--method", "auto", "--track-field", "--workers", 1)
    offline, refined = (load(min(tmp_path.glob(f"{name}*.nii"))) for name in ("offline", "refined"))
    assert max(difference(live, offline), difference(refined, offline)) < 1e-5


def test_what_has_no_phase_to_follow():
    with pytest.raises(InputError, match="rss cannot go with --track-field"):
        series(EPI, blocks(EPI), track_field=True, coil_combination="rss")
    series(EPI, blocks(EPI), said=(said := []), track_field=True, time_origin="echo")
    series(EPI, blocks(EPI), said=said, track_field=True, track_drift=True)
    assert [text.split(" has no effect")[0] for text in said] == ["--track-field", "--track-drift"]


@pytest.mark.parametrize("multiband", [1, 2])
def test_realign_moves_the_map_to_the_head(multiband):
    scanner = replace(EPI, slices=8, thickness_m=0.01, field_scale=1, repetitions=1)
    scanner = replace(scanner, coils=8, helmet=True, multiband=2, caipi=2) if multiband > 1 else scanner
    # At the mapping scan the head lay 8 mm further right, and 9 mm further back.
    affine = from_matvec(np.eye(3), (8, -9, 0)) @ scanner.affine
    moved = FieldMap(scanner.fieldmap_hz(), scanner.mask() | True, affine, scanner.truth())
    wanted, said = series(scanner, blocks(scanner)), []
    stale, found = (
        series(scanner, blocks(scanner), fieldmap=moved, said=said, realign=on) for on in (False, True)
    )
    errors = [physics.error(images[..., 0], wanted[..., 0], scanner.mask()) for images in (stale, found)]
    assert errors[1] < errors[0] / 3

    if multiband > 1:  # Its single-band scans serve, so a frame comes out before the volume is whole.
        setup, results = Setup(Settings(multiband=2, realign=True), moved), []
        chain = Pipeline(setup.for_run(parse_header(scanner.xml), said.append), Inline(), [results.append])
        for block in blocks(scanner)[:-1]:
            chain.add(block)
            chain.settle(np.inf)
        assert results

    alone = series(scanner, blocks(scanner), fieldmap=moved, pipeline={"only_slice": 0}, realign=True)
    assert difference(alone[:, :, 0], found[:, :, 0]) < 1e-5

    unlike = replace(moved, magnitude=np.random.default_rng(0).random(moved.known.shape))
    assert (
        difference(series(scanner, blocks(scanner), fieldmap=unlike, said=said, realign=True), stale) < 1e-3
    )
    assert any("could not be registered" in text for text in said)
