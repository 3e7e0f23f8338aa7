import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from pairs import Epi, error_hz
from rtcorr.analysis.quality import pair_correlation
from rtcorr.fieldmaps.pair_images import scan_from_nifti
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.errors import InputError
from rtcorr.simulate.scanner import Scanner
from rtcorr.workflows.inputs import load_map
from rtcorr.workflows.pairs import load_scan
from scans import ECHOES, SPIRAL, Scan, correct, load, run, save

SCANS = {"j": Epi(0.04).scan(), "j-": Epi(-0.04).scan()}
# 52 lines, so 51 spacings.
SPACING_S, READOUT_S = 0.04 / 52, 0.04 * 51 / 52
RAW = Scanner("epi", (48, 48), slices=3, repetitions=2, coils=2, thickness_m=0.006)


def write(folder, name, direction="j", **changes):
    folder.mkdir(parents=True, exist_ok=True)
    sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT_S} | changes
    (folder / f"{name}.json").write_text(json.dumps({k: v for k, v in sidecar.items() if v is not None}))
    return save(folder / f"{name}.nii", SCANS[direction].magnitude, SCANS[direction].affine)


def read(path):
    return load_map(path, Settings(), pytest.fail)


@pytest.mark.parametrize(
    "times",
    [{}, {"EffectiveEchoSpacing": SPACING_S}, {"EffectiveEchoSpacing": SPACING_S, "TotalReadoutTime": None}],
)
def test_the_readout_time_is_one_spacing_short_of_the_shift_per_hertz(tmp_path, times):
    scan = scan_from_nifti(write(tmp_path, "a", "j-", **times), pytest.fail)
    assert (scan.axis, scan.voxels_per_hz) == (1, pytest.approx(-0.04))


@pytest.mark.parametrize(
    ("keys", "spin_echo"),
    [
        ({"ScanningSequence": "EP", "SequenceName": "epse2d1_72"}, True),
        ({"ScanningSequence": ["EP", "SE"]}, True),
        ({"ScanningSequence": "EP", "SequenceName": "*epfid2d1_64"}, False),
        ({"ScanningSequence": "EP\\GR"}, False),
        ({"ScanningSequence": "EP\\RM", "PulseSequenceType": "Multiband Gradient Echo EPI"}, None),
    ],
)
def test_the_sidecar_may_tell_the_kind_of_echo(tmp_path, keys, spin_echo):
    assert scan_from_nifti(write(tmp_path, "a", **keys), pytest.fail).spin_echo is spin_echo


def test_times_that_disagree_get_a_warning(tmp_path):
    warnings = []
    scan = scan_from_nifti(write(tmp_path, "a", EffectiveEchoSpacing=2 * SPACING_S), warnings.append)
    assert scan.voxels_per_hz == pytest.approx(0.04)
    assert "disagree" in warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"}, "must give PhaseEncodingDirection"),
        ({"PhaseEncodingDirection": "AP"}, "must be i, j, k"),
        ({"TotalReadoutTime": None, "EstimatedTotalReadoutTime": 0.04}, "must give TotalReadoutTime"),
        ({"TotalReadoutTime": None, "TotalReadOutTime": 0.04}, "correct the spelling"),
        ({"TotalReadoutTime": 40}, "in seconds"),
        ({"TotalReadoutTime": -0.04}, "in seconds"),
        ({"EffectiveEchoSpacing": 0.7}, "in seconds"),
        ({"ReconMatrixPE": 64}, "not cropped"),
        ({"ImageType": ["ORIGINAL", "P"]}, "not a magnitude"),
    ],
)
def test_nothing_is_guessed(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        scan_from_nifti(write(tmp_path, "a", **changes), print)


def test_the_command_writes_a_map_that_reads_back(tmp_path):
    a, b = write(tmp_path, "a", ImagingFrequency=123.000001), write(tmp_path, "b", "j-")
    assert "warning" not in run("fieldmap", a, "--reverse", b, "-o", tmp_path / "map.nii.gz")
    fieldmap = read(tmp_path / "map.nii.gz")
    assert error_hz(fieldmap) < 0.8
    assert fieldmap.masked
    assert fieldmap.frequency_hz == pytest.approx(123e6 + 1, abs=0.01)
    for scan in (a, b):
        with pytest.raises(InputError, match="overwrite"):
            run("fieldmap", a, "--reverse", b, "-o", scan)


@pytest.mark.parametrize(
    "names",
    [("sub-1_dir-PA_epi", "sub-1_dir-AP_epi"), ("SpinEchoFieldMap_PA", "SpinEchoFieldMap_AP"), ("7", "8")],
)
def test_a_folders_pair_is_found_among_other_images(tmp_path, names):
    write(tmp_path, names[0], "j", EchoTime=0.06)
    write(tmp_path, names[1], "j-", EchoTime=0.06)
    write(tmp_path, "task", "j-", EchoTime=0.03)
    write(tmp_path, "sub-1_dwi", "j-", EchoTime=0.06)
    write(tmp_path, "sub-1_T1w", PhaseEncodingDirection=None)
    assert error_hz(read(tmp_path)) < 0.8


def test_a_folder_must_leave_no_doubt(tmp_path):
    write(tmp_path, "a")
    with pytest.raises(InputError, match="no two images"):
        read(tmp_path)
    write(tmp_path, "b", "j-", PhaseEncodingDirection="AP")
    with pytest.raises(InputError, match=r"no reversed pair, but PhaseEncodingDirection in .*b.json is 'AP'"):
        read(tmp_path)
    write(tmp_path, "b", "j-")
    write(tmp_path, "c", "j-")
    with pytest.raises(InputError, match=r"2 reversed pairs \(a.nii with b.nii, a.nii with c.nii\)"):
        read(tmp_path)
    save(tmp_path / "b0_fieldmaphz.nii", np.linspace(-40, 30, 512).reshape(8, 8, 8), np.eye(4))
    assert read(tmp_path).values_hz.shape == (8, 8, 8)


def test_a_raw_pair_gives_the_scanners_field(tmp_path):
    up, down = (Scan.of(replace(RAW, blips=blips)).write(tmp_path / f"{blips}.h5") for blips in (1, -1))
    assert load_scan(down, Settings(), pytest.fail).voxels_per_hz == pytest.approx(-48 * 540e-6, rel=1e-3)

    run("fieldmap", up, "--reverse", down, "-o", tmp_path / "map.nii")

    fieldmap = nibabel.load(tmp_path / "map.nii")
    magnitude, true_hz = load(tmp_path / "map_magnitude.nii"), RAW.fieldmap_hz()
    inside = magnitude > 0.3 * magnitude.max()
    np.testing.assert_allclose(fieldmap.affine, RAW.affine, atol=1e-3)
    assert np.linalg.norm((fieldmap.get_fdata() - true_hz)[inside]) < 0.15 * np.linalg.norm(true_hz[inside])


def test_only_the_first_volumes_of_a_raw_run_are_averaged(tmp_path):
    noisy = replace(RAW, matrix=(32, 32), slices=1, coils=1, noise=0.02, repetitions=7)
    raw = Scan.of(noisy).write(tmp_path / "run.h5")
    expected = correct(raw)[..., :5].mean(axis=-1)
    np.testing.assert_allclose(
        load_scan(raw, Settings(), print).magnitude, expected, atol=1e-3 * expected.max()
    )


@pytest.mark.parametrize("scanner", [SPIRAL, ECHOES], ids=["spiral", "Cartesian"])
def test_other_trajectories_are_refused(tmp_path, scanner):
    with pytest.raises(InputError, match="must be EPI"):
        load_scan(Scan.of(scanner).write(tmp_path / "raw.h5"), Settings(), print)


def test_a_phantoms_raw_pair_corrects_three_other_pairs(tmp_path, measured):
    def pair(name):
        return [next((measured / "epi-blip-pairs").glob(f"*{name}*pe{sign}.h5")) for sign in "+-"]

    up, down = pair("480")
    assert "gradient echo" not in run("fieldmap", up, "--reverse", down, "-o", tmp_path / "map.nii")

    for name, least in (("1200", 0.86), ("basic", 0.90), ("ramp", 0.94)):
        uncorrected = [correct(raw) for raw in pair(name)]
        images = [correct(raw, "--fieldmap", tmp_path / "map.nii") for raw in pair(name)]
        assert pair_correlation(*images, uncorrected) >= least, name
