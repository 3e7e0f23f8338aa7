"""Concomitant fields, the Chebyshev basis, pre-correction, and the semi-automatic search."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.simulate.scanner import Scanner
from scans import Scan, changed, correct, difference, load, run, save, true_map

GAMMA_HZ_PER_T = 42.577478e6
OBLIQUE = Rotation.from_euler("xy", (40, 25), degrees=True).as_matrix().T
LOW_FIELD = Scanner(
    "spiral", (64, 64), 1, 1, 2, shots=4, centre_m=(0.01, -0.015, 0.045), readout_s=0.003, field_scale=0.3,
    directions=tuple(map(tuple, OBLIQUE)), concomitant_t=0.2, noise=0,
)  # fmt: skip
SPIRAL = Scanner("spiral", (64, 64), 1, 1, 4, shots=2, echo_times_s=(0.003,), readout_s=0.014, noise=0.002)


@pytest.mark.parametrize("method", ["exact", "svd", "chebyshev"])
def test_an_axial_slice_gets_a_uniform_field_of_the_right_sign(method):
    # A circle in k-space has a gradient of constant amplitude: 2π · 10 cycles / 0.2 m in 4 ms.
    times_s = np.arange(400) * 1e-5
    k = 10 * np.stack([np.cos(2 * np.pi * times_s / 4e-3), np.sin(2 * np.pi * times_s / 4e-3)], -1)[None]
    gradient_t_per_m = 2 * np.pi * 10 / 0.2 / 4e-3 / GAMMA_HZ_PER_T
    field_hz = GAMMA_HZ_PER_T * gradient_t_per_m**2 * 0.1**2 / (2 * 0.01)
    assert field_hz == pytest.approx(72.4, abs=0.1)
    field = rtcorr.Concomitant(field_strength_t=0.01, fov_m=0.2, position_m=(0.03, -0.02, 0.1))
    made = rtcorr.plan(k, times_s, matrix=(24, 24), density=np.ones(400), fields=[field], method=method)
    point = np.exp(-2j * np.pi * (k @ (3 / 24, -5 / 24) + field_hz * times_s))
    assert made(point[None])[15, 7] == pytest.approx(400 / 24**2, rel=0.01)


@pytest.fixture(scope="module")
def low_field():
    """0.55 T, 96², 10 ms, oblique, 10 cm off centre, with the four terms summed here."""
    (x, y), (k, _), times_s = (
        physics.grid((96, 96), 1.25),
        physics.spiral(96, 4, 2500),
        np.arange(2500) * 4e-6,
    )
    position_m, fov_m, values = np.array([0.03, -0.04, 0.087]), 0.2, physics.phantom(x, y) / 1.25**2
    inside = values != 0
    px, py, pz = (position_m + fov_m * np.column_stack([x[inside], y[inside]]) @ OBLIQUE[:2]).T
    gx, gy, gz = np.moveaxis(np.gradient(k, 4e-6, axis=1) @ OBLIQUE[:2] / (fov_m * GAMMA_HZ_PER_T), -1, 0)
    rates = np.stack([gx**2 + gy**2, gz**2, gx * gz, gy * gz], -1) * GAMMA_HZ_PER_T / (2 * 0.55)
    courses = np.dstack([k, np.broadcast_to(times_s, gx.shape), (np.cumsum(rates, 1) - rates / 2) * 4e-6])
    maps = np.array(
        [
            x[inside],
            y[inside],
            physics.field(x, y, 30)[inside],
            pz**2,
            (px**2 + py**2) / 4,
            -px * pz,
            -py * pz,
        ]
    )

    def summed(terms):
        angles = ((2 * np.pi * shot[:, :terms]).astype("f") @ maps[:terms].astype("f") for shot in courses)
        weights = values[inside].astype("f")
        return np.array([[np.cos(angle) @ weights - 1j * (np.sin(angle) @ weights) for angle in angles]])

    data, ideal = summed(7), summed(2)
    coarse = physics.grid((96, 96))
    known = {"matrix": (96, 96), "mask": physics.phantom(*coarse) > 0}
    truth = rtcorr.plan(k, times_s, **known)(ideal)

    def error(form, **options):
        place = {"fov_m": fov_m, "position_m": position_m, "directions": OBLIQUE}
        fields = [rtcorr.Concomitant(field_strength_t=0.55, form=form, **place)] if form else []
        made = rtcorr.plan(
            k, times_s, fieldmap_hz=physics.field(*coarse, 30), fields=fields, **known, **options
        )
        return physics.error(made(data), truth, known["mask"])

    return error


@pytest.mark.parametrize("method", ["auto", "svd", "chebyshev", "segmented", "exact"])
def test_low_field_meets_its_target(low_field, method):
    assert low_field("auto", method=method) < 0.025


def test_b0_alone_is_not_enough_and_every_form_helps(low_field):
    assert low_field(None) > 5 * low_field("full")
    assert low_field("full") <= low_field("king") + 0.001 < 0.03


@pytest.mark.parametrize("trajectory", ["spiral", "epi"])
@pytest.mark.parametrize("mapped", [True, False])
def test_the_flag_takes_strength_and_geometry_from_the_scan(tmp_path, trajectory, mapped):
    scanner = replace(LOW_FIELD, trajectory=trajectory, field_scale=0.3 * mapped)
    scanner = replace(scanner, shots=1, concomitant_t=0.55) if trajectory == "epi" else scanner
    raw, options = (
        Scan.of(scanner).write(tmp_path / "raw.h5"),
        ("--fieldmap", true_map(scanner, tmp_path)) * mapped,
    )
    before, after = (
        physics.error(correct(raw, *options, flag)[..., 0], scanner.truth(), scanner.mask())
        for flag in ("--no-concomitant", "--concomitant")
    )
    assert after < 0.035
    assert before > 3 * after
    assert "correct it with --concomitant" in run("check", raw, *options)
    assert "which is corrected" in run("check", raw, "--concomitant")


def test_what_the_header_lacks_is_named(tmp_path):
    small = replace(LOW_FIELD, matrix=(32, 32))
    weak = Scan.of(small).edit("<experimentalConditions>.*</experimentalConditions>", "")
    with pytest.raises(InputError, match=r"needs the field strength \(the header's H1resonanceFrequency_Hz"):
        correct((weak, tmp_path), "--concomitant")
    zero = (0.0, 0.0, 0.0)
    lost = Scan.of(small).map(lambda a: changed(a, read_dir=zero, phase_dir=zero, slice_dir=zero))
    with pytest.raises(InputError, match="needs the slice's geometry"):
        correct((lost, tmp_path), "--concomitant")
    stated = "<systemFieldStrength_T>0.2</systemFieldStrength_T>"
    stated = f"<acquisitionSystemInformation>{stated}</acquisitionSystemInformation>"
    image = correct((weak.edit("<encoding>", stated + "<encoding>"), tmp_path), "--concomitant")
    assert difference(image, correct((Scan.of(small), tmp_path), "--concomitant")) < 1e-3


def test_precorrection_halves_the_terms_on_the_measured_spiral(measured, tmp_path):
    folder, terms, images = measured / "spiral-phantom", [], []
    for kind in ("none", "linear"):
        options = ("--fieldmap", folder / "fieldmap.nii.gz", "--method", "chebyshev", "--precorrection", kind)
        text = run("correct", folder / "raw.h5", *options, "-o", tmp_path / "out.nii")
        terms.append(int(text.split("chebyshev, ")[1].split()[0]))
        images.append(load(tmp_path / "out.nii")[36:156, 36:156])
    assert 2 * terms[1] <= terms[0]
    assert difference(*images) < 0.01


def test_semi_auto_mends_a_stale_map_and_spares_a_good_one(tmp_path):
    raw, truth, mask = Scan.of(SPIRAL).write(tmp_path / "raw.h5"), SPIRAL.truth(), SPIRAL.mask()
    stale = save(tmp_path / "stale.nii", gaussian_filter(SPIRAL.fieldmap_hz(), (3, 3, 0)) + 20, SPIRAL.affine)

    def error(fieldmap, *options):
        return physics.error(correct(raw, "--fieldmap", fieldmap, *options)[..., 0], truth, mask)

    floor, before = error(good := true_map(SPIRAL, tmp_path)), error(stale)
    after = error(stale, "--semi-auto", "--save-fieldmap", saved := tmp_path / "refined.nii.gz")
    assert after < 0.5 * before
    assert error(good, "--semi-auto") < 1.05 * floor
    assert error(saved) == pytest.approx(after, rel=0.05)
    assert np.abs(load(saved) - SPIRAL.fieldmap_hz())[mask].mean() < 5


@pytest.mark.parametrize("offset_hz", [0, -150])
def test_semi_auto_on_the_measured_spiral(measured, tmp_path, offset_hz):
    folder = measured / "spiral-phantom"
    options = ("--fieldmap", folder / "fieldmap.nii.gz", "--fieldmap-offset", offset_hz, "--semi-auto")
    run("correct", folder / "raw.h5", *options, "-o", tmp_path / "out.nii")
    image, reference = (load(path).squeeze() for path in (tmp_path / "out.nii", folder / "reference.nii.gz"))
    assert physics.edge_r(image, reference, np.s_[36:156, 36:156]) > 0.885


def test_two_single_shot_spirals_are_a_valid_start(tmp_path):
    coarse = replace(SPIRAL, matrix=(24, 24), shots=1, echo_times_s=(0.002, 0.003), readout_s=0.004)
    echoes = Scan.of(coarse).write(tmp_path / "echoes.h5")
    image = correct((Scan.of(SPIRAL), tmp_path), "--fieldmap", echoes, "--semi-auto")
    assert physics.error(image[..., 0], SPIRAL.truth(), SPIRAL.mask()) < 0.04


def test_semi_auto_is_refused_for_epi(tmp_path):
    with pytest.raises(InputError, match="spirals alone"):
        correct((Scan.of(Scanner("epi", (32, 32), 1, 1, 2)), tmp_path), "--semi-auto")
