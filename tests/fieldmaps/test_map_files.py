"""Field maps in NIfTI files, as scanners, converters and BIDS datasets give them."""

import json
import shutil

import nibabel
import numpy as np
import pytest

from rtcorr import InputError
from rtcorr.fieldmaps.images import map_from_nifti
from rtcorr.formats.map_names import find_maps

AFFINE = np.array([[5.0, 0, 0, -80], [0, 5, 0, -80], [0, 0, 4, -6], [0, 0, 0, 1]])
X, Y, Z = np.meshgrid(np.linspace(-1, 1, 32), np.linspace(-1, 1, 32), np.linspace(-1, 1, 4), indexing="ij")
HEAD = np.hypot(X, Y) < 0.8
MAGNITUDE = HEAD * (800 + 400 * (np.hypot(X, Y) < 0.4)) + np.random.default_rng(0).uniform(0, 20, X.shape)
# The peak lies beyond ±203 Hz, where these echo times wrap.
FIELD_HZ = 300 * np.exp(-((X - 0.2) ** 2 + Y**2) / 0.08) + 40 * Y + 3 * Z - 20
WEAK_HZ = FIELD_HZ / 4
TE1_S, TE2_S = 0.00492, 0.00738
DELAY_S = TE2_S - TE1_S
TIMES = {"EchoTime1": TE1_S, "EchoTime2": TE2_S}


def write(folder, name, values, affine=AFFINE, **sidecar):
    folder.mkdir(parents=True, exist_ok=True)
    if sidecar:
        (folder / f"{name}.json").write_text(json.dumps(sidecar))
    nibabel.save(nibabel.Nifti1Image(np.asarray(values, np.float32), affine), folder / f"{name}.nii")
    return folder / f"{name}.nii"


def phase(time_s, field_hz=FIELD_HZ):
    """The wrapped phase in radians, with noise outside the head. An echo's own has the coil's phase too."""
    noise = np.random.default_rng(int(time_s * 1e6)).uniform(-np.pi, np.pi, X.shape)
    coil = 0 if time_s == DELAY_S else 1 + X
    return np.where(HEAD, np.angle(np.exp(1j * (2 * np.pi * field_hz * time_s + coil))), noise)


def siemens(phase_rad):
    return 2 * np.floor(phase_rad / np.pi * 2048)


WRAPPED_HZ = phase(DELAY_S) / (2 * np.pi * DELAY_S)
NOISY_HZ = np.where(HEAD, FIELD_HZ, 2.4 * WRAPPED_HZ)


def read(path, warning=None):
    """Return a map that gives exactly this warning, or none."""
    warnings = []
    fieldmap = map_from_nifti(path, "none", warnings.append)
    assert len(warnings) == bool(warning), warnings
    assert not warning or warning in warnings[0]
    return fieldmap


def assert_field(path, expected_hz=FIELD_HZ, warning=None, within_hz=0.3):
    fieldmap = read(path, warning)
    np.testing.assert_array_equal(fieldmap.known, HEAD)
    np.testing.assert_allclose(fieldmap.values_hz[HEAD], expected_hz[HEAD], atol=within_hz)


def difference(folder, values, **sidecar):
    write(folder, "sub-1_magnitude1", MAGNITUDE)
    return write(folder, "sub-1_phasediff", values, **TIMES, **sidecar)


SCALINGS = {
    "milliradians": lambda p: np.rint(1000 * p),
    "degrees": np.degrees,
    "0 to 360": lambda p: np.degrees(p) % 360,
    "0 to 6283": lambda p: 1000 * (p % (2 * np.pi)),
    "±4096": siemens,
    "0 to 4095": lambda p: siemens(p) / 2 + 2048,
}


@pytest.mark.parametrize("scaling", SCALINGS)
def test_a_phase_is_scaled_by_where_it_wraps_whatever_its_units_say(tmp_path, scaling):
    assert_field(difference(tmp_path, SCALINGS[scaling](phase(DELAY_S)), Units="rad"))


@pytest.mark.parametrize("half_period", [0.5, 1, 100, 500, 1000, 2600, 32767])
def test_a_phase_that_wraps_elsewhere_is_refused(tmp_path, half_period):
    with pytest.raises(InputError, match="no known scaling"):
        read(difference(tmp_path, phase(DELAY_S) / np.pi * half_period))


@pytest.mark.parametrize(
    ("scale", "sidecar", "warning"),
    [
        (lambda p: p, {}, None),
        (siemens, {}, None),
        (SCALINGS["milliradians"], {"Units": "mrad"}, None),
        (np.degrees, {"Units": "deg"}, None),
        (SCALINGS["0 to 4095"], {"Manufacturer": "Siemens"}, None),
        (lambda p: p / np.pi * 4096, {}, "does not settle its scaling"),
    ],
)
def test_a_masked_phase_without_wraps(tmp_path, scale, sidecar, warning):
    path = difference(tmp_path, HEAD * scale(phase(DELAY_S, WEAK_HZ)), **sidecar)
    np.testing.assert_allclose(read(path, warning).values_hz[HEAD], WEAK_HZ[HEAD], atol=3)


@pytest.mark.parametrize(("scale", "vendor"), [(np.degrees, ""), (SCALINGS["milliradians"], "Philips")])
def test_a_masked_phase_with_no_evidence_is_refused(tmp_path, scale, vendor):
    with pytest.raises(InputError, match="no known scaling"):
        read(difference(tmp_path, HEAD * scale(phase(DELAY_S, WEAK_HZ)), Manufacturer=vendor))


def test_an_unwrapped_phase_in_radians(tmp_path):
    assert_field(difference(tmp_path, 4 * np.pi * FIELD_HZ * DELAY_S, Units="rad"), 2 * FIELD_HZ)


@pytest.mark.parametrize("per_rad", [1, 180 / np.pi])
def test_a_phase_shifted_up_by_pi(tmp_path, per_rad):
    assert_field(difference(tmp_path, per_rad * (phase(DELAY_S) + np.pi)), warning="middle of its range")


def test_a_median_field_far_from_zero_is_doubted(tmp_path):
    path = difference(tmp_path, phase(DELAY_S, FIELD_HZ + 100) % (2 * np.pi))
    assert_field(path, FIELD_HZ + 100, "whether 0 or π")
    assert_field(difference(tmp_path, phase(DELAY_S, FIELD_HZ + 100)), FIELD_HZ + 100)
    assert_field(difference(tmp_path, phase(DELAY_S, FIELD_HZ + 180)), FIELD_HZ + 180, "about half a wrap")


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("sub-1_magnitude1", {}),
        ("sub-1_magnitude", {"Units": "Hz"}),
        ("sub-1_task-rest_bold", {}),
        ("sub-1_T1w", {}),
        ("sub-1_dir-AP_epi", {}),
        ("sub-1_echo-1_part-mag_MEGRE", {}),
        ("scan", {"ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"]}),
        ("scan", {"ImageType": "ORIGINAL\\PRIMARY\\OTHER"}),
        ("scan", {"TaskName": "rest"}),
        ("sub-1_fieldmap", {"ImageType": ["MAGNITUDE"]}),
        ("sub-1_phasediff", {"ImageType": ["M"], **TIMES}),
    ],
)
def test_other_images_are_refused(tmp_path, name, sidecar):
    with pytest.raises(InputError, match="is not a field map"):
        read(write(tmp_path, name, MAGNITUDE, **sidecar))


def test_a_magnitude_points_to_its_map(tmp_path):
    write(tmp_path, "b0_e2_fieldmaphz", FIELD_HZ)
    with pytest.raises(InputError, match=r"give \S+b0_e2_fieldmaphz"):
        read(write(tmp_path, "b0_e1", MAGNITUDE))


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("fieldmap_for_bold", {}),
        ("sub-1_fieldmap", {"Units": "Hz", "ImageType": ["M"]}),
        ("b0_real", {"Units": "Hz", "ImageType": ["REAL"]}),
        ("b0_real", {"ImageType": ["B0", "MAP", "REAL"]}),
        ("used_bold", {"Units": "Hz", "RtcorrVersion": "1"}),
    ],
)
def test_a_map_with_a_misleading_label_is_still_read(tmp_path, name, sidecar):
    assert_field(write(tmp_path, name, HEAD * FIELD_HZ, **sidecar))


@pytest.mark.parametrize(
    ("name", "values", "warning"),
    [
        ("fmap_rads", FIELD_HZ, "its name says rads"),
        ("b0", FIELD_HZ / 42.577e6, "tesla"),
        ("scan", MAGNITUDE / 20, "as a magnitude image"),
        ("scan", HEAD, "as a mask"),
        ("sub-1_fieldmap", FIELD_HZ, "BIDS also allows"),
        ("b0", FIELD_HZ + 100, None),
    ],
)
def test_hertz_is_assumed_with_a_warning_if_anything_speaks_against_it(tmp_path, name, values, warning):
    read(write(tmp_path, name, values), warning)


@pytest.mark.parametrize(
    ("name", "values", "sidecar"),
    [("b0", phase(DELAY_S), {}), ("sub-1_phasediff", siemens(phase(DELAY_S)), {"Units": "Hz"})],
)
def test_a_phase_is_not_taken_for_a_map(tmp_path, name, values, sidecar):
    with pytest.raises(InputError, match="as a phase does"):
        read(write(tmp_path, name, values, **sidecar))


@pytest.mark.parametrize(
    ("name", "magnitude"),
    [
        ("b0_e2_fieldmaphz", "b0_e1"),
        ("b0_e1_fieldmaphz", "b0_e1"),
        ("b0_e2_fieldmaphza", "b0_e1a"),
        ("b0_e2_fieldmaphz_t12", "b0_e1_t12"),
        ("B0_fieldmap_fieldmaphz", "B0_fieldmap"),
        ("fieldmap", "magnitude"),
        ("map", "map_magnitude"),
    ],
)
def test_a_finished_map_finds_its_magnitude(tmp_path, name, magnitude):
    write(tmp_path, magnitude, MAGNITUDE)
    assert_field(path := write(tmp_path, name, NOISY_HZ, Units="Hz"))
    assert find_maps(tmp_path) == [path]


@pytest.mark.parametrize(
    ("name", "magnitudes"),
    [
        ("gre_10_e2_ph", ("gre_9_e1", "gre_9_e2")),
        ("010_gre_ph", ("009_gre_e1", "009_gre_e2")),
        ("gre_e7.38_ph", ("gre_e4.92", "gre_e7.38")),
        ("gre_e2_pha", ("gre_e1a", "gre_e2a")),
        ("120942_gre_e2_ph", ("120941_gre_e1", "120941_gre_e2")),
        ("sub-1_phasediff", ("sub-1_magnitude1", "sub-1_magnitude2")),
    ],
)
def test_a_difference_finds_its_magnitudes_and_their_echo_times(tmp_path, name, magnitudes):
    scan = {"ProtocolName": "gre", "SequenceName": "*fm2d2r"}
    for magnitude, time_s in zip(magnitudes, TIMES.values(), strict=True):
        write(tmp_path, magnitude, MAGNITUDE, EchoTime=time_s, SeriesNumber=9, ImageType=["M"], **scan)
    (tmp_path / "._gre_e2_ph.nii").write_text("macOS")
    path = write(tmp_path, name, siemens(phase(DELAY_S)), EchoTime=TE2_S, SeriesNumber=10, **scan)
    assert_field(path)
    assert find_maps(tmp_path) == [path]
    with pytest.raises(InputError, match="but the magnitudes' are"):
        read(write(tmp_path, name, siemens(phase(DELAY_S)), EchoTime=0.01, SeriesNumber=10, **scan))


def test_a_folder_prefers_the_map_to_other_phases(tmp_path):
    for name in ("rest_ph", "rest", "b0_e1_ph", "b0_e2_ph", "b0_e2_real"):
        write(tmp_path, name, MAGNITUDE)
    assert find_maps(tmp_path) == [tmp_path / "b0_e2_ph.nii"]
    path = write(tmp_path, "b0_e2_fieldmaphz", FIELD_HZ)
    assert find_maps(tmp_path) == [path]
    other = write(tmp_path, "gre_e2_ph", MAGNITUDE)
    assert find_maps(tmp_path) == [path, other]


@pytest.mark.parametrize("order", [1, -1])
def test_a_map_and_its_magnitude_in_one_file(tmp_path, order):
    assert_field(write(tmp_path, "b0map", np.stack([NOISY_HZ, MAGNITUDE][::order], -1), ImageType=["OTHER"]))
    both = np.stack([phase(DELAY_S), MAGNITUDE][::order], -1)
    assert_field(write(tmp_path, "gre_phMag", both, **TIMES))


def test_a_magnitude_of_two_echoes(tmp_path):
    path = difference(tmp_path, phase(DELAY_S))
    write(tmp_path, "sub-1_magnitude1", np.stack([MAGNITUDE, MAGNITUDE * (X > 0)], -1))
    assert_field(path)


@pytest.mark.parametrize("volumes", [[FIELD_HZ] * 2, [MAGNITUDE] * 2, [FIELD_HZ, MAGNITUDE, MAGNITUDE]])
def test_other_volumes_are_refused(tmp_path, volumes):
    with pytest.raises(InputError, match="several volumes"):
        read(write(tmp_path, "b0map", np.stack(volumes, -1)))


@pytest.mark.parametrize(
    ("names", "magnitude"),
    [
        (("gre_e1_ph", "gre_e2_ph", "gre_e3_ph"), "gre_e1"),
        (("gre_ph", "gre_e2_ph"), "gre"),
        (("gre_e4.92_ph", "gre_e7.38_ph", "gre_e10.2_ph"), "gre_e4.92"),
        (("sub-1_echo-1_part-phase_MEGRE", "sub-1_echo-2_part-phase_MEGRE"), "sub-1_echo-1_part-mag_MEGRE"),
    ],
)
def test_each_echos_phase_with_both_times_in_its_sidecar(tmp_path, names, magnitude):
    write(tmp_path, magnitude, MAGNITUDE)
    paths = [
        write(tmp_path, name, siemens(phase(time_s)), EchoTime=time_s, **TIMES)
        for name, time_s in zip(names, (TE1_S, TE2_S, 0.0102), strict=False)
    ]
    for path in paths:
        assert_field(path)
    assert len(find_maps(tmp_path)) == 1


def test_one_echos_phase_alone(tmp_path):
    with pytest.raises(InputError, match="one echo's phase"):
        read(write(tmp_path, "a_e1_ph", phase(TE1_S), EchoTime=TE1_S, **TIMES))
    write(tmp_path, "b_e2", MAGNITUDE)
    read(write(tmp_path, "b_e2_ph", phase(TE2_S), SequenceName="*fl3d2", **TIMES), "may be one echo's phase")


@pytest.mark.parametrize("degrees", [0.03, 3])
def test_echoes_may_be_a_hair_apart_but_no_more(tmp_path, degrees):
    turned = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(np.radians(degrees))) @ AFFINE
    for echo, (time_s, affine) in enumerate([(TE1_S, AFFINE), (TE2_S, turned)], 1):
        write(tmp_path, f"sub-1_magnitude{echo}", MAGNITUDE, affine, EchoTime=time_s)
        path = write(tmp_path, f"sub-1_phase{echo}", phase(time_s), affine)
    if degrees < 1:
        assert_field(path)
    else:
        with pytest.raises(InputError, match="different grids"):
            read(path)


@pytest.mark.parametrize(
    ("form", "parts"),
    [("b0_e{}_{}", ("real", "imaginary")), ("sub-1_echo-{}_part-{}_MEGRE", ("real", "imag"))],
)
def test_real_and_imaginary_parts(tmp_path, form, parts):
    paths = [
        write(tmp_path, form.format(echo, part), MAGNITUDE * function(phase(time_s)), EchoTime=time_s)
        for echo, time_s in enumerate(TIMES.values(), 1)
        for part, function in zip(parts, (np.cos, np.sin), strict=True)
    ]
    for path in (*paths, *find_maps(tmp_path)):
        assert_field(path)
    paths[-1].unlink()
    with pytest.raises(InputError, match="put all four"):
        read(paths[0])
    with pytest.raises(InputError, match="is a real part"):
        read(write(tmp_path, "scan", FIELD_HZ, ImageType=["ORIGINAL", "R"]))


@pytest.mark.parametrize(
    ("sidecar", "warning"), [({"PhilipsRescaleIntercept": -203.25}, None), ({}, "wrapped every 406 Hz")]
)
def test_a_wrapped_map_without_echo_times(tmp_path, sidecar, warning):
    path = write(tmp_path, "b0_fieldmaphz", WRAPPED_HZ, Units="Hz", **sidecar)
    alone = read(path, warning)
    assert alone.known[~HEAD].mean() < 0.05
    assert np.median(np.abs(alone.values_hz - FIELD_HZ)[HEAD]) < 0.01
    write(tmp_path, "b0", MAGNITUDE)
    assert_field(path, warning=warning, within_hz=1)


def test_jumps_that_cannot_be_undone_are_named(tmp_path):
    read(write(tmp_path, "b0", HEAD * (WRAPPED_HZ + 60), Units="Hz"), "has jumps of about")


@pytest.mark.parametrize("constant", [0, -0.119, -500, 1000])
def test_a_constant_background_is_unknown(tmp_path, constant):
    assert_field(write(tmp_path, "b0", np.where(HEAD, FIELD_HZ + 90, constant), Units="Hz"), FIELD_HZ + 90)


def test_a_field_that_levels_off_is_no_background(tmp_path):
    field_hz = 30 + 80 * np.clip(0.6 - X**2 - Y**2, 0, None) ** 2
    assert read(write(tmp_path, "b0", field_hz)).known.all()


@pytest.mark.parametrize(
    ("sform_code", "shift_mm", "used_mm", "warning"),
    [(2, 0.01, 0.01, None), (2, 23, 23, "23.0 mm, and the sform is used"), (4, 23, 0, "the qform is used")],
)
def test_qform_against_sform(tmp_path, sform_code, shift_mm, used_mm, warning):
    image, moved = nibabel.Nifti1Image(FIELD_HZ, None), AFFINE.copy()
    moved[1, 3] += shift_mm
    image.set_qform(AFFINE, 1)
    image.set_sform(moved, sform_code)
    nibabel.save(image, tmp_path / "map.nii")
    assert read(tmp_path / "map.nii", warning).affine[1, 3] == pytest.approx(AFFINE[1, 3] + used_mm)
    image.set_qform(moved, 4)
    image.set_sform(moved, 4)
    nibabel.save(image, tmp_path / "map.nii")
    read(tmp_path / "map.nii", "template's space")


def test_sidecars_are_inherited(tmp_path, monkeypatch):
    top = tmp_path / "bids"
    folder = top / "sub-1/ses-a/fmap"
    path = write(folder, "sub-1_ses-a_acq-x_fieldmap", HEAD * FIELD_HZ * 2 * np.pi, B0FieldIdentifier="b0")
    for place, values in {
        "../fieldmap.json": {"ImagingFrequency": 100},
        "fieldmap.json": {"Units": "T", "ShimSetting": [1, 2, 3]},
        "phasediff.json": {"ImagingFrequency": 100},
        "sub-1/sub-1_acq-x_fieldmap.json": {"Units": "rad/s"},
        "sub-1/ses-a/sub-1_acq-y_fieldmap.json": {"Units": "Hz"},
    }.items():
        (top / place).write_text(json.dumps(values))
    write(folder, "sub-1_ses-a_fieldmap", FIELD_HZ, Units="Hz")
    monkeypatch.chdir(folder)
    assert_field(path.relative_to(folder))
    assert (read(path).shim, read(path).frequency_hz) == ((1, 2, 3), None)
    (top / "sub-1/sub-1_ses-a_fieldmap.json").write_text('{"Units": "Hz"}')
    with pytest.raises(InputError, match="differ in Units"):
        read(path)


def test_a_noisy_map_unwraps_the_same_way_every_time(tmp_path):
    write(tmp_path, "b0", np.ones(X.shape))
    path = write(tmp_path, "b0_fieldmaphz", WRAPPED_HZ, Units="Hz", **TIMES)
    first, second = (map_from_nifti(path, "none", print).values_hz for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_shim_and_table(tmp_path):
    fieldmap = read(write(tmp_path, "b0", FIELD_HZ, ShimSetting=[88, "-61", 4], TablePosition=[0, 0, -3.5]))
    assert (fieldmap.shim, fieldmap.table_mm) == ((88, -61, 4), (0, 0, -3.5))
    assert read(write(tmp_path, "b0", FIELD_HZ, ShimSetting="auto"), "is ignored").shim is None
    assert read(write(tmp_path, "b0", FIELD_HZ, TablePosition=[20]), "is ignored").table_mm is None


@pytest.mark.parametrize(
    ("folder", "percentiles_hz"),
    [("philips-fieldmap", (-118, -10, 173)), ("brain-session/fieldmap", (-57, 10, 90))],
)
def test_measured_folders(measured, folder, percentiles_hz):
    (path,) = find_maps(measured / folder)
    fieldmap = read(path)
    assert fieldmap.magnitude is not None
    found_hz = np.percentile(fieldmap.values_hz[fieldmap.known], [1, 50, 99])
    np.testing.assert_allclose(found_hz, percentiles_hz, atol=1)


def test_philips_background_without_the_magnitude(measured, tmp_path):
    for path in (measured / "philips-fieldmap").glob("*fieldmaphz*"):
        shutil.copy(path, tmp_path)
    fieldmap = read(*find_maps(tmp_path))
    found_hz = np.percentile(fieldmap.values_hz[fieldmap.known], [1, 50, 99])
    np.testing.assert_allclose(found_hz, (-142, -30, 169), atol=4)  # The noisy rim is masked too.
