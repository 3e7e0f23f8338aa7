"""Scans as Siemens' converter writes them: measured where there are such data, and otherwise simulated."""

import itertools
import re
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pytest

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.formats.raw import open_raw
from rtcorr.simulate.siemens import SiemensScanner
from scans import (
    EPI,
    SPIRAL,
    Scan,
    acquisition,
    changed,
    correct,
    difference,
    finish,
    load,
    run,
    start,
    true_map,
)
from service import mrd_exchange

HEAD = SiemensScanner(
    "epi", (48, 48), 4, 1, 16, thickness_m=0.02, centre_m=(0.003, -0.006, 0.012), field_scale=0.6,
    noise=0.002, helmet=True, custom_keys=True,
)  # fmt: skip
SMALL = replace(HEAD, matrix=(32, 32), slices=2, coils=8, repetitions=2)
BANDS = replace(SMALL, slices=4, coils=12, multiband=2)
VENDOR = "<acquisitionSystemInformation><systemVendor>{}</systemVendor></acquisitionSystemInformation>"


def read(path):
    scan = open_raw(path)
    return Scan(
        scan.xml, [acquisition(r.head, r.data, r.trajectory) for block in scan.blocks() for r in block]
    )


def of_vendor(scan, name):
    return scan.edit("<experimentalConditions>", VENDOR.format(name) + "<experimentalConditions>")


def errors(images, scanner):
    """Each slice's error against the truth, in every volume."""
    truth, mask = scanner.truth(), scanner.mask()
    return [
        physics.error(images[:, :, index, volume], truth[..., index], mask[..., index])
        for index in range(scanner.slices)
        for volume in range(images.shape[3])
    ]


def as_series(images, scanner):
    """MRD images as [read, phase, slice, time]."""
    ordered = sorted(images, key=lambda image: (image.repetition, image.position[2]))
    return (
        np.array([image.data[0, 0] for image in ordered])
        .reshape(-1, scanner.slices, *ordered[0].data.shape[2:])
        .T
    )


def said(scan, folder, *options):
    (raw := folder / "said.mrd").write_bytes(scan.stream())
    return run("correct", raw, "-o", folder / "said.nii", *options)


def air_pocket_is_anterior(image, phase_dir):
    """The pocket cuts the round phantom's rim off straight, so its last row there is the wider."""
    widths = np.sum(image > 0.4 * np.percentile(image, 95), axis=0)
    first, last = np.flatnonzero(widths > 0.05 * len(image))[[0, -1]]
    toward_higher_index = widths[last - 1] > 1.3 * widths[first + 1]
    assert toward_higher_index or widths[first + 1] > 1.3 * widths[last - 1]
    return toward_higher_index == (phase_dir[1] > 0)


@pytest.mark.parametrize("name", ["epi", "epi_default_stylesheet", "gre"])
def test_the_measured_phantoms_air_pocket_is_anterior(measured, tmp_path, name):
    for options, anterior in (((), True), (("--no-conjugate",), False)):
        run("correct", measured / "siemens-product" / f"{name}.h5", "-o", tmp_path / "out.nii", *options)
        phase_ras = nibabel.load(tmp_path / "out.nii").affine[:3, 1]
        assert air_pocket_is_anterior(load(tmp_path / "out.nii")[:, :, 0, 0], phase_ras) == anterior


def test_the_measured_scans_come_back_right_through_the_mrd_port(measured, serve):
    service = serve()
    for name in ("epi", "gre"):
        texts, (image,) = mrd_exchange(
            service.mrd, read(measured / "siemens-product" / f"{name}.h5").stream()
        )
        assert ["there is no field map" in text for text in texts] == [True] * (name == "epi")
        assert air_pocket_is_anterior(image.data[0, 0].T, -np.array(image.phase_dir))
        assert int(image.meta["WindowWidth"]) >= max(int(image.meta["WindowCenter"]), 1)


def test_the_measured_navigators_follow_a_drifting_ghost(measured, tmp_path):
    scan = read(measured / "siemens-product" / "epi.h5")
    scan.acquisitions = [
        changed(one, one.data * np.exp(0.06j * volume * one.is_flag_set(22)), repetition=volume)
        for volume in range(6)
        for one in scan.acquisitions
    ]
    followed, fixed = (correct((scan, tmp_path), "--ghost-correction", how) for how in ("auto", "data"))
    assert (
        difference(followed[..., 5], followed[..., 0])
        < 0.01
        < 0.08
        < difference(fixed[..., 5], fixed[..., 0])
    )


def test_check_gives_its_evidence_and_the_whole_readout(measured):
    text = run("check", measured / "siemens-product" / "epi.h5")
    assert re.search("Sign +conjugated, since the vendor is Siemens", text)
    assert re.search("Centre line +40, by the scanner", text)
    assert re.search("Ghost +from navigators", text)
    assert float(re.search(r"readout of ([\d.]+) ms", text)[1]) == pytest.approx(79 * 0.56 + 0.5, abs=0.1)


def test_only_a_described_trajectory_is_conjugated_and_flags_win(tmp_path):
    for scanner, default in ((SPIRAL, "--no-conjugate"), (EPI, "--conjugate")):
        plain, siemens = (
            (Scan.of(scanner), tmp_path),
            (of_vendor(Scan.of(scanner), "Siemens Healthineers"), tmp_path),
        )
        assert np.array_equal(correct(siemens), correct(plain, default))
        for flag in ("--conjugate", "--no-conjugate"):
            assert np.array_equal(correct(siemens, flag), correct(plain, flag))


def test_a_mapping_scan_is_conjugated_too(tmp_path):
    echoes = replace(SMALL, trajectory="cartesian", repetitions=1, echo_times_s=(4.92e-3, 7.38e-3))
    run("fieldmap", Scan.of(echoes).write(tmp_path / "echoes.h5"), "-o", tmp_path / "map.nii")
    assert np.median(np.abs(load(tmp_path / "map.nii") - echoes.fieldmap_hz())[echoes.mask()]) < 1


def test_every_combination_of_accelerations_gives_its_truth_live_and_offline(serve, tmp_path):
    fieldmap = ("--fieldmap", true_map(HEAD, tmp_path))
    service = serve(*fieldmap)
    for (acceleration, reference), fraction, (multiband, sequence) in itertools.product(
        [(1, "epi"), (2, "epi"), (2, "gre")], [1, 0.75], [(1, "product"), (2, "product"), (2, "cmrr")]
    ):
        scanner = replace(
            HEAD, acceleration=acceleration, reference=reference, partial_fourier=fraction,
            multiband=multiband, sequence=sequence,
        )  # fmt: skip
        (raw := tmp_path / "raw.mrd").write_bytes(stream := Scan.of(scanner).stream())
        offline, (texts, live) = correct(raw, *fieldmap), mrd_exchange(service.mrd, stream)
        assert max(errors(offline, scanner)) < 0.05, scanner
        assert texts == []
        assert difference(as_series(live, scanner), offline) < 1e-4


@pytest.mark.parametrize(
    "changes",
    [
        {"caipi": 2, "blips": -1, "centre_m": (0, 0, 0)},
        {"caipi": 4, "slices": 6, "multiband": 3, "coils": 20, "thickness_m": 0.012},
        {"caipi": 2, "acceleration": 3, "coils": 24, "matrix": (36, 36)},
        {"caipi": 1},
        {"thickness_m": 0.03, "centre_m": (0, 0.01, 0.07), "noise": 0.01},
        {"echo_times_s": (0.015, 0.04), "ramp_sampling": False},
    ],
    ids=str,
)
def test_single_band_scans_with_blips_give_the_images_of_those_without(tmp_path, changes):
    scanner = replace(BANDS, repetitions=1, **changes)
    product, cmrr, single = (
        correct((Scan.of(replace(scanner, **form)), tmp_path))[..., 0]
        for form in ({}, {"sequence": "cmrr"}, {"multiband": 1})
    )
    assert physics.error(cmrr, product, scanner.mask()) < 0.008 + scanner.noise
    assert physics.error(product, single, scanner.mask()) < 0.04 + 2 * scanner.noise


def test_caipi_shift_1_does_not_leave_slices_shifted(tmp_path):
    scan = Scan.of(replace(BANDS, sequence="cmrr"))
    assert "single-band scans hold blips" in said(scan, tmp_path, "--caipi-shift", 1)
    assert difference(load(tmp_path / "said.nii"), correct((scan, tmp_path))) < 1e-4


def test_blips_that_could_as_well_be_the_objects_place_are_doubted(tmp_path):
    scanner = replace(BANDS, sequence="cmrr", caipi=4, fov_m=(0.22, 0.24))
    assert "FOV/4 out of place" in said(Scan.of(replace(scanner, centre_m=(0, -0.024, 0))), tmp_path)
    assert "warning" not in said(Scan.of(replace(scanner, centre_m=(0, -0.008, 0))), tmp_path)


@pytest.mark.parametrize("changes", [{}, {"acceleration": 2, "sequence": "cmrr"}], ids=str)
def test_the_factor_is_counted_if_nothing_declares_it(serve, tmp_path, changes):
    scanner = replace(BANDS, **changes)
    expected, scan = correct((Scan.of(scanner), tmp_path)), Scan.of(replace(scanner, custom_keys=False))
    raw = scan.write(tmp_path / "raw.h5")
    assert np.array_equal(correct(raw), expected)
    assert np.array_equal(correct(raw, "--multiband", 2), expected)
    assert "multiband 2" in run("check", raw)
    service = serve()
    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii")
    finish(start("send", raw, "--to", service.ingest, "--rate", 8))
    finish(watch)
    assert difference(load(tmp_path / "live.nii"), expected) < 1e-4


def test_an_ordinary_first_volume_is_not_held_for_single_band_scans(serve):
    service, scan = serve(), Scan.of(SMALL)
    with (
        rtcorr.Subscriber(service.publish, by="volume") as subscriber,
        rtcorr.Sender(service.ingest) as sender,
    ):
        sender.start(scan.xml)
        sender.send([one for one in scan.acquisitions if one.idx.repetition == 0])
        sender.wait(0.1)
        assert next(iter(subscriber)).data.shape == (32, 32, 2)


def test_a_multiband_run_is_refined(tmp_path):
    scanner = replace(BANDS, repetitions=4, sequence="cmrr", custom_keys=False, volumes_in="set")
    raw = Scan.of(scanner).write(tmp_path / "raw.h5")
    options = ("--fieldmap", true_map(scanner, tmp_path), "--levels", 16)
    run("refine", raw, "-o", tmp_path / "out.nii", "--workers", 1, *options)
    assert difference(load(tmp_path / "out.nii"), correct(raw, *options)) < 1e-4


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda s: s.edit("SIEMENS", ""), (), "if the scan is multiband, give --multiband"),
        (lambda s: s.map(lambda a: [] if a.idx.slice == 3 else a), (), "no whole multiband factor"),
        (lambda s: s.map(lambda a: [] if a.idx.slice == 3 else a), ("--multiband", 2), "one of 3 slices"),
        (
            lambda s: replace(s, acquisitions=s.acquisitions[140:]),
            ("--multiband", 2),
            "single-band calibration",
        ),
    ],
)
def test_single_band_scans_that_do_not_fit_are_named(tmp_path, change, options, words):
    with pytest.raises(InputError, match=words):
        correct((change(Scan.of(replace(BANDS, custom_keys=False))), tmp_path), *options)


def test_a_centre_line_that_the_echo_contradicts_is_named_and_can_be_set(tmp_path):
    scanner = replace(SMALL, partial_fourier=0.75)
    assert "warning" not in said(Scan.of(scanner), tmp_path)
    expected, scan = load(tmp_path / "said.nii"), Scan.of(scanner)
    for one in scan.acquisitions:
        one.idx.user[5] = 0
    (folder := tmp_path / "header").mkdir()
    assert re.search("echo lies at line [789], but the centre line is 16 by the header", said(scan, folder))
    assert np.array_equal(correct((scan, folder), "--centre-line", 8), expected)
    with pytest.raises(InputError, match="from 0 to 23"):
        correct((scan, folder), "--centre-line", 30)


def test_an_epi_without_ramp_sampling(tmp_path):
    scanner = replace(HEAD, slices=2, coils=4, ramp_sampling=False)
    assert "rampUpTime" not in scanner.xml
    assert (
        max(errors(correct((Scan.of(scanner), tmp_path), "--fieldmap", true_map(scanner, tmp_path)), scanner))
        < 0.035
    )


@pytest.mark.parametrize(
    "changes", [{"volumes_in": "set"}, {"volumes_in": "phase"}, {"correction_flag": True}], ids=str
)
def test_other_counters_and_flag_29_give_the_same_images(tmp_path, changes):
    scanner = replace(SMALL, repetitions=3, acceleration=2, drift_hz=9)
    expected, scan = correct((Scan.of(scanner), tmp_path)), Scan.of(replace(scanner, **changes))
    assert np.array_equal(correct((scan, tmp_path)), expected)


def with_29(one):
    return changed(one, flags=one.flags | 1 << 28)


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.map(with_29),
        lambda s: s.map(lambda a: with_29(a) if 12 < a.idx.kspace_encode_step_1 < 20 else a),
        # These are true scans of the coils: the lines come again.
        lambda s: Scan(
            s.xml, [with_29(changed(a, 9 * a.data)) for a in s.acquisitions[3:35]] + s.acquisitions
        ),
        lambda s: s.map(lambda a: [a] + [with_29(changed(a, 9 * a.data))] * (a.scan_counter % 35 == 9)),
    ],
    ids=["all lines", "central lines", "a scan before", "scans between"],
)
def test_flag_29_from_any_vendor(tmp_path, change):
    assert np.array_equal(correct((change(Scan.of(EPI)), tmp_path)), correct((Scan.of(EPI), tmp_path)))


def test_two_counters_of_volumes_are_refused(tmp_path):
    scan = Scan.of(SPIRAL).map(lambda a: [changed(a, set=n) for n in (0, 1)])
    with pytest.raises(InputError, match="repetition and set counters do not make one time series"):
        correct((scan, tmp_path))


@pytest.mark.parametrize("form", ["declared", "undeclared", "no flags", "alternating"])
def test_a_spiral_drops_interleaves_after_its_first_frame(serve, tmp_path, form):
    scanner = replace(
        HEAD, trajectory="spiral", slices=2, repetitions=4, shots=4, acceleration=2,
        calibration="first-frame", readout_s=0.01,
    )  # fmt: skip
    scan, fieldmap = Scan.of(scanner), ("--fieldmap", true_map(scanner, tmp_path))
    if form == "alternating":
        scan.acquisitions = [
            changed(a, flags=a.flags | (a.idx.repetition == 0) << 20)
            for a in Scan.of(replace(scanner, acceleration=1, calibration="other")).acquisitions
            if a.idx.repetition == 0 or (a.idx.kspace_encode_step_1 + a.idx.repetition) % 2
        ]
    if form != "declared":
        scan.edit("<parallelImaging>.*</parallelImaging>", "")
    if form == "no flags":
        scan.map(lambda a: changed(a, flags=a.flags & ~0xC0))
    offline = correct((scan, tmp_path), *fieldmap)
    assert offline.shape[3] == 4
    assert max(errors(offline, scanner)) < 0.05
    if form == "undeclared":
        assert (
            difference(as_series(mrd_exchange(serve(*fieldmap).mrd, scan.stream())[1], scanner), offline)
            < 1e-4
        )
        del scan.acquisitions[-1]
        with pytest.raises(InputError, match="only 1 of its 2 readouts"):
            correct((scan, tmp_path))


NOISY = replace(SMALL, noise_scan=True, noise=0.02)


def noise_scan():
    xml, (block,) = NOISY.noise_measurement()
    # The scanner's own 3D scan of the coils follows the noise.
    coils = [changed(a, kspace_encode_step_2=n % 2) for n, a in enumerate(Scan.of(SMALL).acquisitions[3:9])]
    return Scan(xml, [acquisition(r.head, r.data) for r in block] + coils)


@pytest.fixture(scope="module")
def whitened(tmp_path_factory):
    """The images with the noise inside the scan."""
    scan, folder = Scan.of(NOISY), tmp_path_factory.mktemp("whitened")
    plain = correct((scan, folder), "--complex")
    scan.acquisitions[:0] = [one for one in noise_scan().acquisitions if one.is_flag_set(19)]
    images = correct((scan, folder), "--complex")
    assert difference(images, plain) > 0.01
    return images


@pytest.mark.parametrize("groups", [("dataset_1", "dataset_2"), ("noise", "dataset")], ids=str)
def test_noise_in_another_group_whitens_only_the_scan_that_names_it(tmp_path, whitened, groups):
    def both(name, scan):
        return scan.write(noise_scan().write(tmp_path / name, groups[0]), groups[1])

    assert np.array_equal(correct(both("named.h5", Scan.of(NOISY)), "--complex"), whitened)
    bare = Scan.of(NOISY).edit(r"(Noise</dependencyType><measurementID>)1_1_1_", r"\1")
    assert np.array_equal(correct(both("bare.h5", bare), "--complex"), whitened)
    if groups[1] == "dataset":
        other = both("other.h5", Scan.of(NOISY).edit("1_1_1_1<", "1_1_1_9<"))
        assert np.array_equal(correct(other), correct(other, "--no-whiten"))
        assert "not in the file" in run("check", other)


def test_a_noise_measurement_whitens_later_runs_beyond_a_restart(serve, tmp_path, whitened):
    service = serve("--method", "none")
    assert "not whitened" in mrd_exchange(service.mrd, Scan.of(NOISY).stream())[0][0]
    with rtcorr.Subscriber(service.publish, timeout_s=60) as subscriber:
        watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii", "--complex")
        assert mrd_exchange(service.mrd, noise_scan().stream()) == ([], [])
        assert service.metric("rtcorr_runs_total", outcome="failed") == 0
        service.stop()
        service.start()
        assert mrd_exchange(service.mrd, Scan.of(NOISY).stream())[0] == []
        runs = [list(subscriber.next_run())]
        while runs[-1][0].run != service.runs[-1].name:
            runs.append(list(subscriber.next_run()))
    finish(watch)
    assert len(runs[-1]) == 4
    assert run("runs", service.data).count("complete") == 3
    assert difference(load(tmp_path / "live.nii"), whitened) < 1e-5
    run("export", service.runs[-1], "-o", tmp_path / "exported.h5")
    for raw in (service.runs[-1], tmp_path / "exported.h5"):
        assert np.array_equal(correct(raw, "--complex"), whitened)


@pytest.mark.parametrize(
    "options",
    [
        "--trajectory epi --multiband 2 --sequence cmrr --acceleration 2 --reference gre",
        "--trajectory epi --no-ramp-sampling --partial-fourier 0.75 --volumes-in set --correction-flag",
        "--shots 4 --acceleration 2 --reference first-frame",
    ],
)
def test_the_simulators_examination_is_corrected_with_no_options(tmp_path, options):
    sizes = ("--matrix", 40, "--coils", 16, "--repetitions", 2)
    run("simulate", "--vendor", "siemens", "-o", tmp_path, *sizes, *options.split())
    with ismrmrd.File(str(tmp_path / "raw.h5"), "r") as file:
        assert file["dataset"].header.acquisitionSystemInformation.systemVendor == "SIEMENS"
    image, truth = (
        correct(tmp_path / "raw.h5", "--fieldmap", tmp_path / "echoes.h5"),
        load(tmp_path / "truth.nii.gz"),
    )
    # A fully sampled scan of the same head, with no vendor and the true map, sets the scale.
    plain = [
        word
        for pair in re.findall(r"(--trajectory|--shots|--partial-fourier) (\S+)", options)
        for word in pair
    ]
    run("simulate", "-o", folder := tmp_path / "plain", *sizes, *plain)
    best, other = (
        correct(folder / "raw.h5", "--fieldmap", folder / "fieldmap.nii.gz"),
        load(folder / "truth.nii.gz"),
    )
    above_sinuses = (truth > 0.15) & (np.arange(4) >= 2)
    assert physics.error(image[..., 1], truth, above_sinuses) < 1.1 * physics.error(
        best[..., 1], other, other > 0.15
    )


def test_the_simulator_has_the_measured_flags_and_counters(measured):
    def facts(one):
        return [
            one.flags & ~(1 << 13 | 1 << 24),
            one.idx.segment,
            one.idx.average,
            one.idx.kspace_encode_step_1,
            one.idx.user[5],
        ]

    simulated = Scan.of(replace(HEAD, matrix=(16, 80), slices=1, coils=1)).acquisitions
    assert list(map(facts, simulated)) == list(
        map(facts, read(measured / "siemens-product" / "epi.h5").acquisitions)
    )


def test_flipped_rows_get_their_ghost_corrected(tmp_path):
    scanner = replace(EPI, gradient_delay_s=4e-6)

    def as_ge_writes(one):
        data = one.data[:, ::-1] if one.is_flag_set(22) else one.data
        return changed(one, data, flags=one.flags & ~(1 << 21), sample_time_us=0)

    flipped = of_vendor(Scan.of(scanner), "GE MEDICAL SYSTEMS").map(as_ge_writes)
    expected, mask = correct((Scan.of(scanner), tmp_path)), scanner.mask()
    assert physics.error(correct((flipped, tmp_path)), expected, mask) < 0.01
    assert physics.error(correct((flipped, tmp_path), "--ghost-correction", "none"), expected, mask) > 0.04


def test_mrd_2_is_refused_by_name(serve, tmp_path):
    for start_of_file in (b"yardl\1\0\0\0", b'{"yardl":{"version":1}}\n'):
        (tmp_path / "raw.mrd").write_bytes(start_of_file + bytes(99))
        with pytest.raises(InputError, match=r"MRD 2.*mrd_to_ismrmrd"):
            correct(tmp_path / "raw.mrd")
    assert "mrd_to_ismrmrd" in mrd_exchange(serve().mrd, b"yardl\1\0\0\0" + bytes(99))[0][0]
