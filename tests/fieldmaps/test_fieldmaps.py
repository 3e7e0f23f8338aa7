"""`rtcorr fieldmap`, `rtcorr check`, sidecars and config files."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from rtcorr import InputError
from scans import ECHOES, EPI, SPIRAL, Scan, changed, correct, difference, run, save, true_map

# Strong enough to wrap at ±203 Hz.
HEAD = replace(ECHOES, matrix=(48, 48), slices=5, thickness_m=0.003, centre_m=(0, 0, -0.015), field_scale=3)
TIMES = {"EchoTime1": 0.00492, "EchoTime2": 0.00738}


def made_map(source, *options):
    """Return the map on the simulation's grid, which a map from NIfTI has turned to RAS."""
    import nibabel

    run("fieldmap", source, "-o", output := source.parent / "made.nii.gz", *options)
    image = nibabel.load(output)
    return image.get_fdata()[:: -int(np.sign(image.affine[0, 0])), :: -int(np.sign(image.affine[1, 1]))]


def rms_hz(found, scanner):
    assert np.isfinite(found).all()
    return np.sqrt(
        np.mean((found - scanner.fieldmap_hz())[binary_erosion(scanner.mask(), np.ones((3, 3, 1)))] ** 2)
    )


@pytest.mark.parametrize(
    "scanner",
    [
        HEAD,
        replace(HEAD, slices=1, echo_times_s=(0.004, 0.006, 0.013)),
        replace(HEAD, slices=2, trajectory="spiral", shots=8, readout_s=0.004),
    ],
    ids=["Cartesian", "three echoes", "spiral"],
)
def test_raw_echoes_give_the_true_field(tmp_path, scanner):
    assert scanner.fieldmap_hz()[scanner.mask()].max() > 220
    assert rms_hz(made_map(Scan.of(scanner).write(tmp_path / "echoes.h5")), scanner) < 2.5


def test_both_smoothings_remove_noise(tmp_path):
    scanner = replace(HEAD, noise=0.04, slices=3, field_scale=2)
    raw = Scan.of(scanner).write(tmp_path / "echoes.h5")
    regularised, box, none = (
        rms_hz(made_map(raw, "--fieldmap-smoothing", how), scanner) for how in ("regularised", "box", "none")
    )
    assert max(regularised, box) < 0.6 * none


def write(folder, name, values, **sidecar):
    if sidecar:
        (folder / f"{name}.json").write_text(json.dumps(sidecar))
    return save(folder / f"{name}.nii.gz", values, HEAD.affine)


def phase(time_s, offset=0.0):
    """The wrapped phase at a time, with noise outside the head."""
    noise = np.random.default_rng(int(time_s * 1e6)).uniform(-np.pi, np.pi, HEAD.mask().shape)
    return np.where(
        HEAD.mask(), np.angle(np.exp(2j * np.pi * HEAD.fieldmap_hz() * time_s + 1j * offset)), noise
    )


SCALINGS = {
    "radians": lambda p: p,
    "0 to 2π": lambda p: p % (2 * np.pi),
    "±4096": lambda p: 2 * np.floor(p / np.pi * 2048),
    "±2048": lambda p: np.floor(p / np.pi * 2048),
    "0 to 4095": lambda p: np.floor((p / np.pi + 1) * 2048),
}


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize(
    "names", [("sub-1_phasediff", "sub-1_magnitude1"), ("gre_5_e2_ph", "gre_4_e1"), ("sub-1_phasediff", None)]
)
def test_phase_differences(tmp_path, scaling, names):
    if names[1]:
        write(tmp_path, names[1], HEAD.mask() * 900)
    source = write(tmp_path, names[0], SCALINGS[scaling](phase(0.00246)), SeriesNumber=5, **TIMES)
    assert ("no magnitude" in run("fieldmap", source, "-o", tmp_path / "x.nii")) == (names[1] is None)
    assert rms_hz(made_map(source), HEAD) < (1 if names[1] else 6)


@pytest.mark.parametrize("given", ["phase1", "phase2", "folder"])
def test_two_phases(tmp_path, given):
    (folder := tmp_path / "fmap").mkdir()
    write(folder, "sub-1_magnitude1", HEAD.mask())
    for echo, time_s in enumerate(TIMES.values(), 1):
        write(folder, f"sub-1_phase{echo}", SCALINGS["±4096"](phase(time_s, 1.1)), EchoTime=time_s)
    assert rms_hz(made_map(folder if given == "folder" else folder / f"sub-1_{given}.nii.gz"), HEAD) < 1


@pytest.mark.parametrize(
    ("units", "per_hz"), [("Hz", 1), ("rad/s", 2 * np.pi), ("T", 1 / 42.577478e6), (None, 1)]
)
def test_finished_maps_are_converted_to_hertz(tmp_path, units, per_hz):
    rough_hz = HEAD.fieldmap_hz() + np.random.default_rng(0).normal(0, 5, HEAD.mask().shape)
    source = write(tmp_path, "sub-1_fieldmap", rough_hz * per_hz, **({"Units": units} if units else {}))
    np.testing.assert_allclose(made_map(source, "--fieldmap-smoothing", "none"), rough_hz, atol=0.01)


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_finished_map_with_echo_times_is_unwrapped(tmp_path, wrapped):
    write(tmp_path, "b0", HEAD.mask())
    values = phase(0.00246) / (2 * np.pi * 0.00246) if wrapped else HEAD.fieldmap_hz()
    assert rms_hz(made_map(write(tmp_path, "b0_fieldmaphz", values, Units="Hz", **TIMES)), HEAD) < 0.01


def test_a_written_map_corrects_as_its_source_does(tmp_path):
    raw, echoes = Scan.of(SPIRAL).write(tmp_path / "raw.h5"), Scan.of(ECHOES).write(tmp_path / "echoes.h5")
    made_map(echoes)
    direct, mask = correct(raw, "--fieldmap", echoes), SPIRAL.mask()
    assert difference(correct(raw, "--fieldmap", tmp_path / "made.nii.gz"), direct) < 1e-4
    # With no Jacobian, since a measured map cannot show the slope at the object's rim.
    maps = (echoes, true_map(SPIRAL, tmp_path))
    assert difference(*(correct(raw, "--fieldmap", one, "--jacobian", "epi")[mask] for one in maps)) < 0.01


def test_sign_offset_and_centre_frequency(tmp_path):
    raw, field_hz = Scan.of(EPI).write(tmp_path / "raw.h5"), EPI.fieldmap_hz()
    expected = correct(raw, "--fieldmap", true_map(EPI, tmp_path))
    other = save(tmp_path / "other.nii", 30 - field_hz, EPI.affine)
    assert (
        difference(
            correct(raw, "--fieldmap", other, "--fieldmap-sign", -1, "--fieldmap-offset", 30), expected
        )
        < 1e-4
    )
    # Measured from a centre frequency 40 Hz higher, the same field reads 40 Hz lower.
    lower = save(tmp_path / "lower.nii", field_hz - 40, EPI.affine)
    (tmp_path / "lower.json").write_text('{"Units": "Hz", "ImagingFrequency": 123.250057}')
    assert difference(correct(raw, "--fieldmap", lower), expected) < 1e-4
    (tmp_path / "lower.json").write_text('{"Units": "Hz", "ImagingFrequency": 123.250517}')
    assert "--fieldmap-offset -500" in run("correct", raw, "--fieldmap", lower, "-o", tmp_path / "x.nii")
    (tmp_path / "lower.json").write_text('{"Units": "Hz", "ImagingFrequency": 127.7}')
    assert "too far to be drift" in run("correct", raw, "--fieldmap", lower, "-o", tmp_path / "x.nii")


def test_a_map_from_another_examination_is_named_offline(tmp_path):
    made_map(Scan.of(replace(ECHOES, seed=7)).write(tmp_path / "echoes.h5"))
    raw = Scan.of(SPIRAL).write(tmp_path / "raw.h5")
    assert "another examination" in run(
        "correct", raw, "--fieldmap", tmp_path / "made.nii.gz", "-o", tmp_path / "x.nii"
    )


def test_fieldmap_overwrites_no_sidecar_of_others(tmp_path):
    source = write(tmp_path, "sub-1_phasediff", phase(0.00246), **TIMES)
    with pytest.raises(InputError, match="would overwrite"):
        run("fieldmap", source, "-o", tmp_path / "sub-1_phasediff.nii")


TEXT_FORMS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "numbers as strings": lambda text: re.sub(r"(?<= )(-?[\d.]+)", r'"\1"', text).encode(),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_sidecar_and_config_forms(tmp_path, form):
    source = write(tmp_path, "sub-1_phasediff", phase(0.00246), **TIMES)
    raw = Scan.of(replace(SPIRAL, slices=1, repetitions=1, centre_m=HEAD.centre_m)).write(tmp_path / "raw.h5")
    expected = correct(
        raw, "--fieldmap", source, "--levels", 6, "--fieldmap-offset", 2.5, "--fieldmap-sign", -1
    )
    (tmp_path / "sub-1_phasediff.json").write_bytes(TEXT_FORMS[form](json.dumps(TIMES, indent=1)))
    config = f'fieldmap = "{source.name}"\nlevels = 9\nfieldmap-offset = 2.5\n[scanner]\nfieldmap_sign = -1\n'
    (tmp_path / "site.toml").write_bytes(TEXT_FORMS[form](config))
    np.testing.assert_array_equal(correct(raw, "--config", tmp_path / "site.toml", "--levels", 6), expected)


@pytest.mark.parametrize(
    ("name", "sidecar", "message"),
    [
        ("a_phasediff", '{"EchoTime1": 0.004, "EchoTme2": 0.007}', "'EchoTme2' where EchoTime2"),
        ("a_phasediff", '{"EchoTime1": 4.92, "EchoTime2": 7.38}', "in seconds"),
        ("a_phasediff", '{"EchoTime1": "soon", "EchoTime2": 0.007}', "must be a number"),
        ("a_phasediff", '{"EchoTime1": 0.007, "EchoTime2": 0.007}', "are equal"),
        ("a_phasediff", "{}", "must give EchoTime1"),
        ("a_phase1", '{"EchoTime": 0.004}', "the other's is not beside it"),
        ("a_fieldmap", '{"Unit": "rad/s"}', "'Unit' where Units"),
        ("a_fieldmap", '{"units": "rad/s"}', "'units' where Units"),
        ("a_fieldmap", '{"Units": "ppm"}', "Hz, rad/s or T"),
        ("a_fieldmap", '{"Units": "T"}', "check its Units"),
        ("a_fieldmap", '{"Units": "Hz", "Units": "rad/s"}', "twice"),
        ("a_fieldmap", '{"Units": "Hz"', "not valid JSON"),
        ("b0", json.dumps(TIMES), "a map or a phase"),
    ],
)
def test_bad_sidecars_are_named(tmp_path, name, sidecar, message):
    (tmp_path / f"{name}.json").write_text(sidecar)
    with pytest.raises(InputError, match=message):
        made_map(write(tmp_path, name, phase(0.00246)))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("tolerence = 0.01", "'tolerence'; did you mean tolerance"),
        ("[scanner]\nconjugat = true", "did you mean conjugate"),
        ("[scaner]\nconjugate = true", "did you mean scanner"),
        ("levels = true", "must be a number"),
        ("fieldmap_sign = 2", "must be 1 or -1"),
        ("fieldmap_sign = 1\n[scanner]\nfieldmap-sign = -1", "twice"),
        ("levels 3", "not valid TOML"),
    ],
)
def test_bad_configs_are_named(tmp_path, config, message):
    (tmp_path / "site.toml").write_text(config)
    with pytest.raises(InputError, match=message):
        run("check", tmp_path / "raw.h5", "--config", tmp_path / "site.toml")


def test_check_says_what_it_understood(tmp_path):
    scan = Scan.of(EPI).edit("simulated epi", "a&#10;b")
    said = run(
        "check", scan.write(tmp_path / "raw.h5"), "--fieldmap", Scan.of(ECHOES).write(tmp_path / "echoes.h5")
    )
    for fact in (
        r"a\nb",
        "32 × 32",
        "EPI, 32 lines of 64",
        "from navigators",
        "TR 2 s",
        "centre at 30 ms",
        "svd",
    ):
        assert fact in said
    assert "--fieldmap-sign 1 --fieldmap-offset 0\nNothing looks wrong" in said
    worst_hz = np.abs(np.percentile(EPI.fieldmap_hz()[EPI.mask()], [1, 99])).max()
    assert float(re.search(r"shift of up to ([\d.]+)", said)[1]) == pytest.approx(
        worst_hz * 32 * 0.54e-3, abs=0.15
    )


def test_check_finds_a_wrong_sign_and_a_whole_wrap(tmp_path):
    save(tmp_path / "b0_magnitude.nii", SPIRAL.truth(), SPIRAL.affine)
    source = save(tmp_path / "b0_fieldmap.nii", 100 - SPIRAL.fieldmap_hz(), SPIRAL.affine)
    (tmp_path / "b0_fieldmap.json").write_text('{"Units": "Hz", "EchoTime1": 0.005, "EchoTime2": 0.015}')
    said = run("check", Scan.of(SPIRAL).write(tmp_path / "raw.h5"), "--fieldmap", source)
    assert "--fieldmap-sign -1 --fieldmap-offset 100\n" in said


def test_check_lists_faults_late_in_the_run(tmp_path):
    scan = Scan.of(SPIRAL).map(lambda a: changed(a, a.data * np.nan) if a.scan_counter == 30 else a)
    assert "volume 2, slice 2 holds NaN" in run("check", scan.write(tmp_path / "raw.h5"))
