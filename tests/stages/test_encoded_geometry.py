"""Centring along one axis, and the ghost fit under phase oversampling."""

from dataclasses import replace

import numpy as np
import pydantic
import pytest

from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.scan.intake import Intake
from rtcorr.simulate.scanner import Scanner
from rtcorr.stages.samples.centring import Centring, missed_k
from rtcorr.stages.samples.ghost import GhostCorrection
from rtcorr.stages.samples.unpacking import unpack
from rtcorr.stages.stage import Samples

EPI = Scanner("epi", (32, 32), slices=1, repetitions=1, coils=2, field_scale=0, noise=0, gradient_delay_s=0)


def slice_of(scanner, rows=None, **options):
    """Return the first frame and its slice, of which only so many central `rows` are reconstructed."""
    protocol = parse_header(scanner.xml)
    if rows:
        (x, y), (width_m, height_m) = scanner.matrix, scanner.fov_m
        recon = replace(protocol.recon, matrix=(x, rows), fov_m=(width_m, height_m * rows / y))
        protocol = replace(protocol, recon=recon)
    run, intake = Setup(Settings(**options)).for_run(protocol, pytest.fail), Intake(protocol)
    (frame,) = [frame for block in scanner.blocks() for frame in intake.add(block)] + intake.finish()
    return frame, run.slice_info(frame.first, run.trajectory(frame))


@pytest.mark.parametrize(
    ("shift", "left_fov"),
    [("none,applied", (0.1, 0)), (["applied", "none"], (0, -0.2)), ("none, None", (0.1, -0.2))],
)
def test_each_axis_is_centred_as_it_is_set(shift, left_fov):
    _, where = slice_of(replace(EPI, centre_m=(0.022, -0.044, 0)), fov_shift=shift)
    point = Samples(np.exp(-2j * np.pi * where.trajectory.sampling.k @ left_fov).astype(np.complex64)[None])
    assert Centring().prepare(None, where)(point).values() == pytest.approx(1, abs=1e-3)


def test_the_ramps_are_centred_whatever_the_phase_axis_needs():
    linear, both = (slice_of(EPI, fov_shift=shift)[1].trajectory for shift in ("linear", "linear,none"))
    assert missed_k(linear)[:, 0].any()
    np.testing.assert_array_equal(missed_k(both).T, [missed_k(linear)[:, 0], both.nominal_k[:, 1]])


@pytest.mark.parametrize("shift", ["", "none,", "none,none,none", "read"])
def test_other_shifts_are_refused(shift):
    with pytest.raises(pydantic.ValidationError, match="READ,PHASE"):
        Settings(fov_shift=shift)


@pytest.mark.parametrize("delay_s", [0, 4e-6])
@pytest.mark.parametrize("rows", [26, 20])
def test_phase_oversampling_does_not_change_the_fitted_ghost(rows, delay_s):
    def ghost(rows):
        frame, where = slice_of(replace(EPI, gradient_delay_s=delay_s), rows)
        return GhostCorrection(False).prepare(lambda: unpack(frame, where.trajectory), where).first

    np.testing.assert_allclose(ghost(rows), ghost(None), atol=0.01)
