"""Each stage alone, on frames from the simulator or on arrays worked by hand."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import physics
from rtcorr.coils.mixing import Mixing
from rtcorr.coils.unmixing import Unmixing
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.recon.recipe import rough_route
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.simulate.scanner import Scanner
from rtcorr.stages.images.blends import Blend, by_signal, by_t2_star
from rtcorr.stages.images.partial_fourier import PartialFourier
from rtcorr.stages.samples.centring import Centring
from rtcorr.stages.samples.drift import DriftRemoval, DriftTracker
from rtcorr.stages.samples.ghost import GhostCorrection
from rtcorr.stages.samples.line_phase import LinePhaseRemoval
from rtcorr.stages.samples.unpacking import unpack
from rtcorr.stages.separation.caipi import central_lines, fit_blips
from rtcorr.stages.separation.multiband import Lattice, Multiband
from rtcorr.stages.separation.spiral_halves import SpiralHalves
from rtcorr.stages.stage import Fixed, Samples, Steps
from rtcorr.stages.volumes.staleness import MapWatch
from scans import difference

SPIRAL = Scanner(matrix=(32, 32), slices=1, repetitions=1, coils=2, shots=2, field_scale=0, noise=0)
EPI = replace(SPIRAL, trajectory="epi", shots=1)


def slice_of(scanner, **options):
    """Return a scan's frames, and what a stage is told of their slice."""
    run = Setup(Settings(**options)).for_run(parse_header(scanner.xml), pytest.fail)
    intake = Intake(run.protocol)
    frames = [frame for block in scanner.blocks() for frame in intake.add(block)] + intake.finish()
    return frames, run.slice_info(frames[0].first, run.trajectory(frames[0]))


def samples_of(frame, where):
    samples = unpack(frame, where.trajectory)
    return replace(samples, data=samples.data.copy())


def through(stage, samples, where):
    return stage.prepare(lambda: replace(samples, data=samples.data.copy()), where)(samples)


def magnitude(samples, where):
    return np.linalg.norm(samples.coil_images(rough_route(where.trajectory.sampling)), axis=0)


def image(data, repetition=0, affine=None):
    return Image(data=np.asarray(data), affine=affine, repetition=repetition, slice=0)


def test_each_stage_learns_from_what_those_before_it_leave():
    class Halve:
        def prepare(self, first, where):
            half = first() / 2
            return lambda value: value - half

    assert Steps([Fixed(lambda value: 3 * value), Halve()], lambda: 4, None)(10) == 3 * 10 - 6


def test_unpacking_joins_the_shots_and_zeroes_one_that_is_lost():
    (frame,), where = slice_of(SPIRAL)
    first, second = (readout.data for readout in frame.readouts.values())
    assert np.array_equal(unpack(frame, where.trajectory).data, np.hstack([first, second]))
    frame.readouts.popitem()
    assert np.array_equal(unpack(frame, where.trajectory).data, np.hstack([first, 0 * second]))


def test_centring_moves_the_slices_centre_to_the_middle():
    _, where = slice_of(replace(SPIRAL, centre_m=(0.022, -0.044, 0)), fov_shift="none")
    point_at_centre = np.exp(-2j * np.pi * where.trajectory.sampling.k @ [0.1, -0.2]).astype(np.complex64)
    assert through(Centring(), Samples(point_at_centre[None]), where).values() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("use_navigators", [True, False])
def test_ghost_correction_removes_a_gradient_delay(use_navigators):
    (clean,), where = slice_of(replace(EPI, gradient_delay_s=0))
    (frame,), _ = slice_of(replace(EPI, gradient_delay_s=6e-6))
    wanted = magnitude(samples_of(clean, where), where)
    corrected = through(GhostCorrection(use_navigators), samples_of(frame, where), where)
    assert difference(magnitude(corrected, where), wanted) < 0.03
    assert difference(magnitude(samples_of(frame, where), where), wanted) > 0.1


def test_drift_is_found_and_removed():
    frames, where = slice_of(replace(SPIRAL, repetitions=3, drift_hz=8), track_drift=True)
    tracker = DriftTracker()
    drifts_hz = [tracker.update(frame, where.trajectory) for frame in frames]
    assert drifts_hz == pytest.approx([0, 4, 8], abs=0.02)
    last = replace(samples_of(frames[2], where), drift_hz=drifts_hz[2])
    assert difference(through(DriftRemoval(), last, where).values(), samples_of(frames[0], where).data) < 0.01


def test_coils_are_whitened_and_then_compressed():
    mixing = Mixing(white=np.diag([2, 1j]), modes=np.array([[1, 1]]))
    assert Samples(np.array([[1], [3]])).mixed(mixing).values() == [[2 + 3j]]


def test_line_phases_are_removed():
    scanner = replace(SPIRAL, trajectory="cartesian", echo_times_s=(0.005,), matrix=(48, 48), noise=0.001)
    (frame,), where = slice_of(scanner, line_phase=True)
    phasors = np.repeat(np.exp(0.5j * np.random.default_rng(0).standard_normal(48)), 48).astype(np.complex64)
    clean, spoilt = samples_of(frame, where), samples_of(frame, where)
    spoilt.data *= np.repeat(phasors, spoilt.data.shape[1] // len(phasors))
    before = difference(magnitude(spoilt, where), wanted := magnitude(clean, where))
    corrected = through(LinePhaseRemoval(), spoilt, where)
    assert difference(magnitude(corrected, where), wanted) < before / 3
    assert corrected.notes["line_phase_rms_rad"] == pytest.approx(0.5, abs=0.15)


def test_a_spiral_in_out_gives_its_inward_half_first():
    _, where = slice_of(replace(SPIRAL, trajectory="spiral-in-out", shots=1, readout_s=0.03))
    radius = np.hypot(*where.trajectory.sampling.k.T)
    inward, outward = (half.data[0] for half in SpiralHalves(where.trajectory)(Samples(radius[None])))
    assert inward[0] > 15 > 0.1 > inward[-1]
    assert outward[-1] > 15 > 0.1 > outward[0]


def test_multiband_finds_the_blips_and_separates_the_slices():
    _, where = slice_of(replace(EPI, gradient_delay_s=0, ramp_sampling=False))
    sampling, (x, y) = where.trajectory.sampling, physics.grid((32, 32))
    objects, coils = [physics.phantom(x, y), 0.7 * physics.phantom(-y, x)], physics.coil_maps(x, y, 12)
    maps = [(one / np.linalg.norm(one, axis=0)).astype(np.complex64) for one in (coils, coils[::-1].conj())]
    singles = [m * o for m, o in zip(maps, objects, strict=True)]
    mixed = singles[0] + np.roll(singles[1], 8, axis=-1)
    lines = [central_lines(one.astype(np.complex64)) for one in (mixed, *singles)]
    blips = fit_blips(lines[0], lines[1:], sampling.lines.ky, 1, None)
    assert blips.cycle == Fraction(1, 4)
    ones, lattice = [np.ones((32, 32), np.float32)] * 2, Lattice(sampling)
    separate = Multiband(sampling, blips, Unmixing(maps, ones, ones, blips.shift, 1), [lattice] * 2)
    data = physics.acquire(sampling.k[None], 0, x, y, 0 * x, mixed)[:, 0]
    for samples, wanted in zip(separate(Samples(data)), objects, strict=True):
        turn = np.exp(
            1j * np.angle(np.vdot(samples.data, lattice.samples(wanted)))
        )  # The blips leave it open.
        assert difference(samples.data * turn, lattice.samples(wanted)) < 0.03


def test_partial_fourier_restores_a_real_object():
    _, where = slice_of(replace(EPI, partial_fourier=0.625))
    sampling, whole = where.trajectory.sampling, physics.phantom(*physics.grid((32, 32)))
    read = np.isin(np.fft.fftfreq(32, 1 / 32), np.rint(sampling.lines.ky))
    blurred = np.fft.ifft(np.fft.fft(whole) * read).astype(np.complex64)
    filled = PartialFourier(sampling, np.ones((32, 32), np.complex64))(image(blurred)).data
    assert difference(filled, whole) < difference(blurred, whole) / 2


def test_blends_keep_the_weights_of_their_first_images():
    blend = Blend(by_signal, 2).prepare([image(np.full((4, 4), value)) for value in (3.0, 1.0)])
    assert blend([image(np.full((4, 4), value)) for value in (4.0, 8.0)]).data == pytest.approx(3 + 2)
    times_s = np.array([0.01, 0.03])
    weights = times_s * np.exp(-times_s / 0.04)
    found = by_t2_star(times_s, np.exp(-times_s / 0.04)[:, None, None])
    assert found.ravel() == pytest.approx(weights / weights.sum(), rel=1e-4)


@pytest.mark.parametrize(("moved_m", "warned"), [(0, False), (0.006, True)])
def test_the_map_watch_warns_once_the_head_has_moved(moved_m, warned):
    scanner, warnings = Scanner(matrix=(32, 32), slices=12, thickness_m=0.007), []
    watch = MapWatch(
        FieldMap(scanner.fieldmap_hz(), scanner.mask(), scanner.affine), 2, 0.04, warnings.append
    )
    for repetition, centre_m in enumerate([(0, 0, 0), (0, moved_m, 0)]):
        watch(image(replace(scanner, centre_m=centre_m).truth(), repetition, scanner.affine))
    assert len(warnings) == warned
