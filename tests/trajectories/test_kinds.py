"""Each kind of trajectory is told from the others, however its readouts are cut."""

import numpy as np
import pytest

import physics
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.simulate.scanner import Scanner
from rtcorr.trajectories.kind import Kind, kind_of
from rtcorr.workflows.correct import first_volume
from scans import Scan, changed, correct, difference, save

ONE = Scanner(matrix=(32, 32), slices=1, repetitions=1, coils=1, shots=1)
FINE, COARSE = physics.grid((32, 32), 2), physics.grid((32, 32))


def spokes():
    angles, radius = np.pi * np.arange(56) / 56, np.arange(-32, 32) / 2
    return np.stack([np.outer(np.cos(angles), radius), np.outer(np.sin(angles), radius)], -1)


def echo_train():
    kx, ky = np.meshgrid(np.arange(-16, 16.0), np.arange(-16, 16.0))
    kx[1::2] = kx[1::2, ::-1]
    return np.stack([kx, ky], -1)


def test_kinds():
    outward, lines = physics.spiral(32, 1, 900)[0], echo_train()
    assert kind_of(outward) == Kind.OTHER
    assert kind_of(np.hstack([-outward[:, ::-1], outward])) == Kind.SPIRAL_IN_OUT
    assert kind_of(spokes()) == Kind.RADIAL
    assert kind_of(lines) == kind_of(lines.reshape(1, -1, 2)) == Kind.EPI
    assert kind_of(np.sort(lines, axis=1)) == Kind.CARTESIAN


def scan_of(k, times_s, field_hz, name, pieces=None, counter="kspace_encode_step_1"):
    """The phantom, read in so many ADCs. Its times are those of a 20 µs dwell."""
    data = physics.acquire(k, times_s, *FINE, field_hz, physics.phantom(*FINE)[None] / 4)
    scan, pieces = Scan.of(ONE).edit("<trajectory>spiral", f"<trajectory>{name}"), pieces or len(k)
    k, data = (k / 32).reshape(pieces, -1, 2).astype("f"), data.reshape(1, pieces, -1)
    centre = k.shape[1] // 2 * (name == "radial")
    scan.acquisitions = [
        changed(
            scan.acquisitions[0], data[:, n], k[n], sample_time_us=20, flags=0, center_sample=centre,
            **{counter: n},
        )
        for n in range(pieces)
    ]  # fmt: skip
    return scan.edit(r"<kspace_encoding_step_1>.*?</kspace_encoding_step_1>", "")


def test_a_radial_scan_is_one_image_at_the_objects_scale(tmp_path):
    image = correct((scan_of(spokes(), 0, 0 * FINE[0], "radial"), tmp_path))
    assert [path.suffix for path in tmp_path.iterdir()].count(".nii") == 1
    truth = physics.phantom(*COARSE)
    assert np.median(image[..., 0, 0][truth > 0] / truth[truth > 0]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("counter", ["segment", "kspace_encode_step_1"])
@pytest.mark.parametrize("pieces", [2, 8])
def test_an_epi_in_chunks_equals_one_in_a_single_adc(tmp_path, counter, pieces):
    k, times_s = echo_train().reshape(1, -1, 2), 0.03 + (np.arange(1024) - 528) * 20e-6
    fieldmap = save(tmp_path / "map.nii", physics.field(*COARSE, 90)[..., None], ONE.affine)
    whole, chunks = (
        correct(
            (scan_of(k, times_s, physics.field(*FINE, 90), "epi", n, counter), tmp_path),
            "--fieldmap",
            fieldmap,
        )
        for n in (1, pieces)
    )
    assert difference(chunks, whole) < 1e-4
    truth = physics.phantom(*COARSE)
    assert physics.error(whole[..., 0, 0], truth, truth > 0) < 0.12


def test_a_measured_epi_in_chunks_has_its_centre_at_te(measured):
    scan = open_raw(measured / "gre-epi-series/epi_one_adc.h5")
    run = Setup(Settings()).for_run(parse_header(scan.xml), lambda _: None)
    (result,), _ = first_volume(scan, run)
    assert result.work.trajectory.kind == Kind.EPI
    assert result.work.trajectory.sampling.centre_s == pytest.approx(run.protocol.echo_times_s[0], abs=1e-3)
