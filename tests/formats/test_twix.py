"""Siemens .dat files: measured ones beside the converter's MRD, and simulated ones for what those lack."""

import functools
import hashlib
import tracemalloc
from dataclasses import asdict, replace

import ismrmrd
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dat_files
from dat_files import measurement, multi_raid, protocol
from rtcorr import InputError
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.mrd_header import header_tree, parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.scan.head import HEAD
from rtcorr.scan.intake import Intake
from rtcorr.scan.readout import CALIBRATION, CALIBRATION_AND_IMAGING, SINGLE_BAND
from rtcorr.simulate.siemens import SiemensScanner
from scans import correct, difference, load, run

PHASE, READ, NORMAL = map(tuple, Rotation.from_euler("xyz", [12, -7, 65], degrees=True).as_matrix().T)
EPI = SiemensScanner(
    "epi", (32, 32), 2, 2, 4, thickness_m=0.02, centre_m=(0.003, -0.006, 0.012),
    directions=(READ, PHASE, NORMAL), custom_keys=True,
)  # fmt: skip
ECHOES = replace(EPI, trajectory="cartesian", repetitions=1, echo_times_s=(4.92e-3, 7.38e-3))
BANDS = replace(EPI, slices=4, coils=12, multiband=2, helmet=True)
FACTOR = "sSliceAcceleration.lMultiBandFactor"


def readouts(scan):
    return [readout for block in scan.blocks() for readout in block]


simulated = functools.cache(readouts)


@functools.cache
def stored(scanner, vb=False):
    one = measurement(protocol(scanner), simulated(scanner), vb)
    return one if vb else multi_raid({41: one})


def saved(folder, content, name="scan.dat"):
    (folder / name).write_bytes(content)
    return folder / name


def converted(folder, scanner, name="scan.h5"):
    write_hdf5(folder / name, scanner.xml, [simulated(scanner)])
    return folder / name


def opened(folder, scanner, some=None, **changes):
    one = measurement(protocol(scanner, **changes), some or simulated(scanner)[:2])
    return open_raw(saved(folder, multi_raid({41: one})))


def texts(xml):
    found = header_tree(xml).findall("userParameters/userParameterString")
    return {element.findtext("name"): element.findtext("value") for element in found}


@pytest.mark.parametrize("name", ["epi", "gre"])
def test_a_measured_file_gives_what_the_converter_does(measured, tmp_path, name):
    paths = [measured / "siemens-product" / f"{name}.{suffix}" for suffix in ("dat", "h5")]
    ours, theirs = map(open_raw, paths)
    ismrmrd.xsd.CreateFromDocument(ours.xml)
    found, wanted = (asdict(parse_header(scan.xml)) for scan in (ours, theirs))
    del wanted["counters"]["segment"]
    for key in wanted.keys() - {"shim", "table_mm"}:  # The converter's header lacks these.
        assert found[key] == (pytest.approx(wanted[key]) if isinstance(wanted[key], float) else wanted[key])
    for one, other in zip(readouts(ours), readouts(theirs), strict=True):
        assert one.data.tobytes() == other.data.tobytes()
        a, b = (np.frombuffer(readout.head, HEAD)[0] for readout in (one, other))
        differing = {field for field in HEAD.names if a[field].tobytes() != b[field].tobytes()}
        assert differing <= {"read_dir", "phase_dir", "slice_dir", "patient_table_position"}

    for path in paths:
        run("correct", path, "-o", tmp_path / f"{path.name}.nii")
    image, reference = (nibabel.load(tmp_path / f"{path.name}.nii") for path in paths)
    assert difference(image.get_fdata(), reference.get_fdata()) < 1e-5
    np.testing.assert_allclose(image.affine, reference.affine, atol=1e-4)


def test_a_measured_pulseq_scan_names_its_sequence(measured):
    path = measured / "epi-blip-pairs" / "twix" / "04_03_ramp_sampling_epi_96x96_pe+.dat"
    scan, signed = open_raw(path), path.with_suffix(".seq").read_bytes().partition(b"\n[SIGNATURE]")[0]
    assert texts(scan.xml)["PulseqFile"] == "external.seq"
    assert texts(scan.xml)["PulseqSignature"] == hashlib.md5(signed).hexdigest()
    assert [readout.data.shape for readout in readouts(scan)] == [(1, 136)] * 96


def test_a_sequence_file_is_named_without_its_folder(tmp_path):
    scan = opened(tmp_path, ECHOES, **{"sWipMemBlock.tFree": '"jane\\my spiral.seq"'})
    assert texts(scan.xml) == {"PulseqFile": "my spiral.seq"}


@pytest.mark.parametrize("vb", [False, True], ids=["VD", "VB"])
def test_an_oblique_run_and_its_mapping_scan_give_the_images_of_their_mrd(tmp_path, vb):
    raw, echoes = (saved(tmp_path, stored(s, vb), name) for s, name in ((EPI, "a.dat"), (ECHOES, "b.DAT")))
    run("correct", raw, "--fieldmap", echoes, "-o", tmp_path / "dat.nii")
    raw, echoes = converted(tmp_path, EPI), converted(tmp_path, ECHOES, "echoes.h5")
    run("correct", raw, "--fieldmap", echoes, "-o", tmp_path / "mrd.nii")
    assert difference(load(tmp_path / "dat.nii"), load(tmp_path / "mrd.nii")) < 1e-3
    np.testing.assert_allclose(nibabel.load(tmp_path / "dat.nii").affine, EPI.affine, atol=1e-3)


@pytest.mark.parametrize(
    "scanner",
    [replace(EPI, ramp_sampling=False), replace(EPI, partial_fourier=0.75, acceleration=2, coils=8)],
)
def test_other_epis_give_the_images_of_their_mrd(tmp_path, scanner):
    assert difference(correct(saved(tmp_path, stored(scanner))), correct(converted(tmp_path, scanner))) < 1e-3


def flagged(scanner, later=0):
    """A multiband run's readouts with the scanner's flag. Its images start with repetition `later`."""
    found = simulated(scanner)
    count = len(found) * scanner.multiband // (scanner.multiband + scanner.repetitions)
    heads = np.frombuffer(bytearray().join(readout.head for readout in found), HEAD)
    heads["idx"]["repetition"][count:] += later
    marked = [readout._replace(flags=readout.flags | SINGLE_BAND) for readout in found[:count]]
    # They come as fast as the images, so that only the flag can tell them.
    pairs = enumerate(zip(marked + found[count:], heads, strict=True))
    return [readout._replace(head=head.tobytes(), time_stamp=n) for n, (readout, head) in pairs]


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize("factor", [2, None])
def test_single_band_scans_are_told_by_their_flag(tmp_path, factor, later):
    scan = opened(tmp_path, BANDS, flagged(BANDS, later), **{FACTOR: factor})
    intake = Intake(parse_header(scan.xml))
    frames = [frame for block in scan.blocks() for frame in intake.add(block)] + intake.finish()
    assert (intake.multiband, len(intake.single_bands.slices)) == (2, 4)
    assert [frame.key.repetition - later for frame in frames] == [0, 0, 1, 1]


def test_a_multiband_run_gives_the_images_of_its_mrd(tmp_path):
    opened(tmp_path, BANDS, flagged(BANDS))
    assert difference(correct(tmp_path / "scan.dat"), correct(converted(tmp_path, BANDS))) < 1e-3


def test_a_reference_line_of_the_image_has_one_flag(tmp_path):
    line = simulated(ECHOES)[1]._replace(flags=CALIBRATION | CALIBRATION_AND_IMAGING)
    assert readouts(opened(tmp_path, ECHOES, [line]))[0].flags == CALIBRATION_AND_IMAGING


@pytest.mark.parametrize(("named", "scale"), [(30, 1), (35, 2), (-1, 2), (12, 2)])
def test_noise_is_that_of_the_named_or_latest_measurement_in_the_scans_own_coils(tmp_path, named, scale):
    noise, lines = replace(EPI, noise_scan=True).noise_measurement()[1][0], simulated(EPI)[:5]
    body_coil = [readout._replace(data=readout.data[:2]) for readout in noise]
    doubled = [readout._replace(data=2 * readout.data) for readout in noise]
    earlier = {30: noise + body_coil + lines, 35: body_coil + doubled, 38: lines}
    own = measurement(protocol(EPI, ReconMeasDependencies=[0, 0, named]), lines)
    content = multi_raid(
        {uid: measurement(protocol(ECHOES), some) for uid, some in earlier.items()} | {41: own}
    )
    scan = open_raw(saved(tmp_path, content))
    np.testing.assert_array_equal([r.data for r in scan.noise], [scale * r.data for r in noise])
    assert [r.flags for r in readouts(scan)] == [r.flags for r in noise + lines]
    assert parse_header(scan.xml).epi


def test_the_matrix_may_be_missing_and_the_phase_oversampled(tmp_path):
    changes = {"ImageColumns": None, "ImageLines": None, "phaseOversampling": 0.25, "iPEFTLength": 30}
    found = parse_header(opened(tmp_path, EPI, **changes, **{"sSliceArray.asSlice[0].dPhaseFOV": 165.0}).xml)
    assert (found.recon.matrix, found.recon.fov_m) == ((32, 24), (0.22, 0.165))
    assert (found.encoded.matrix, found.encoded.fov_m) == ((32, 30), (0.22, 0.20625))


def test_spans_give_the_readouts_of_their_heads(tmp_path):
    scan = open_raw(saved(tmp_path, stored(EPI)))
    whole, (spans, heads) = readouts(scan), zip(*scan.heads(), strict=True)
    assert scan.progress == 1
    assert list(map(bytes, heads)) == [bytes(readout.head) for readout in whole]
    some = [readout for block in scan.blocks([spans[70], (spans[0][0], spans[2][1])]) for readout in block]
    np.testing.assert_array_equal([r.data for r in some], [whole[n].data for n in (70, 0, 1, 2)])


def test_nothing_names_the_patient(tmp_path):
    raw = saved(tmp_path, stored(EPI))
    said = run("export", raw, "-o", tmp_path / "scan.h5") + run("check", raw)
    assert parse_header(open_raw(tmp_path / "scan.h5").xml).name == "rest & task"
    for detail in (dat_files.PATIENT, dat_files.BIRTHDAY):
        assert detail.encode() in raw.read_bytes()
        assert detail.encode() not in said.encode() + (tmp_path / "scan.h5").read_bytes()


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(volumes):
        lines = b"".join(map(dat_files.adc, simulated(EPI)[:50])) * volumes
        scan = open_raw(saved(tmp_path, multi_raid({41: protocol(EPI) + lines})))
        tracemalloc.start()
        try:
            assert sum(map(len, scan.blocks())) == 50 * volumes
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(160) < 1.05 * peak(16)


@pytest.mark.parametrize("form", ["VB", "VD", "VD with no length"])
def test_a_file_that_is_cut_anywhere_is_refused(tmp_path, form):
    one = measurement(protocol(EPI), simulated(EPI)[:3], form == "VB")
    whole = one if form == "VB" else multi_raid({41: one}, lengths=form == "VD")
    assert len(readouts(open_raw(saved(tmp_path, whole)))) == 3
    last = whole.rindex(dat_files.packet(dat_files.END, vb=form == "VB"))
    for size in [*range(20, last, 331), last - 1, last, last + 50]:
        with pytest.raises(InputError, match=r"^\S*scan.dat is truncated or damaged \(.*\); copy or export"):
            readouts(open_raw(saved(tmp_path, whole[:size])))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda whole: whole[:-9000] + bytes(9000), "no whole readout at byte"),
        (lambda whole: whole.replace(b"MeasYaps\0", b"MeasYap\0\0"), "lacks a section"),
        (lambda whole: whole.replace(b"lContrasts", b"alTE.a.bcd"), "cannot be read"),
        (lambda _: b"time,signal\n0.1,3.2\n", "nor a Siemens .dat"),
        (lambda _: bytes(20000), "nor a Siemens .dat"),
        (lambda _: np.arange(9000, dtype="<u4").tobytes(), "truncated or damaged"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(tmp_path, damage, words):
    with pytest.raises(InputError, match=words):
        readouts(open_raw(saved(tmp_path, damage(stored(EPI)))))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"alRegridMode": [4, 1]}, "sinusoidal"),
        ({"tICEProgramName": "%SiemensIceProgs%\\IceSpectro"}, "spectroscopy"),
        ({"sKSpace.ucTrajectory": "0x4"}, "--trajectory"),
    ],
)
def test_a_scan_that_the_protocol_does_not_describe_is_refused(tmp_path, changes, words):
    raw = saved(tmp_path, multi_raid({41: measurement(protocol(ECHOES, **changes), simulated(ECHOES))}))
    with pytest.raises(InputError, match=words):
        correct(raw)
