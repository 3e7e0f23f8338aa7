"""What rtcorr understands of a scan, in words."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.analysis.masks import object_mask
from rtcorr.fieldmaps.run_map import RunMap
from rtcorr.fields.concomitant import ConcomitantEffect
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.nifti import read_volume
from rtcorr.formats.pulseq.header import notes_of
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.cache import BAD_SAMPLES
from rtcorr.pipeline.self_check import LEAST_R, doubts, views
from rtcorr.pipeline.setup import RunContext, Setup
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.pipeline.volume_chain import VolumeChain
from rtcorr.pipeline.work import Result, Work
from rtcorr.recon.solver_gain import errors_against_truth
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, slice_affine, stack
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.nifti_order import NiftiOrder
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.volumes import volume_of
from rtcorr.stages.images.partial_fourier import is_partial
from rtcorr.trajectories.columns import FROM_HEADER, MEASURED
from rtcorr.trajectories.header_lines import centre_line
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.of_images import ImageTrajectory
from rtcorr.trajectories.sign import conjugation
from rtcorr.trajectories.trajectory import Trajectory
from rtcorr.workflows.correct import first_volume
from rtcorr.workflows.map_search import Candidate, search_map

Finding = tuple[str, str]
"""A label, and its text."""

# A reading must beat the present one by this much edge correlation to be recommended.
_CLEARLY = 0.03
# A phase of this much over the readout blurs a spiral visibly, and shifts an EPI by a quarter of a pixel.
_MATTERS_RAD = np.pi / 2
# The solver is recommended if it leaves at most this share of one pass's error, and gains this much.
_SOLVER_SHARE, _SOLVER_GAIN = 0.75, 0.02
_SIMULATED_SLICES = 4
_UNITS = {
    FROM_HEADER: "from the header's description",
    MEASURED: "from the measured fields",
    "normalised": "normalised (±0.5)",
    "radians": "radians (±π)",
    "cycles/fov": "cycles/FOV",
}

MAP_UNTESTED = "not run; give an undistorted image with --reference"


def findings(scan: Scan, setup: Setup, reference: Path | None, warn: Warn) -> Iterator[Finding]:
    """Yield findings as they are made, so that an error comes after what was understood."""
    protocol = parse_header(scan.xml)
    (x, y), (width, height) = protocol.recon.matrix, protocol.recon.fov_m
    if protocol.name:
        yield "Protocol", protocol.name
    if notes := notes_of(scan.xml):
        yield "Sequence", notes.file
        yield "Orientation", notes.orientation
    yield "Matrix", f"{x} × {y} over {1e3 * width:g} × {1e3 * height:g} mm"
    run, every = setup.for_run(protocol, warn), list[Result]()
    yield "Frames", _count_frames(scan, run.protocol, warn)
    results, intake = first_volume(scan, run, every.append)
    if not (works := [result.work for result in every if result.work.chain and not result.work.blended]):
        raise InputError(f"{results[0].image.problem or 'the first volume is all zeros'}; check the raw data")
    frame, trajectory = works[0].frame, works[0].trajectory
    assert trajectory
    if not protocol.images:
        yield "Coils", str(frame.first.coils)
    layout = stack({result.image.slice or 0: result.image.affine for result in results}, warn)
    step_mm, thickness_mm = np.linalg.norm(layout.affine[:3, 2]), 1e3 * protocol.recon.thickness_m
    order = " ".join(map(str, layout.slices))
    sizes = f"{thickness_mm:g} mm thick, {step_mm:.4g} mm apart"
    yield "Slices", f"{len(layout.slices)}, {sizes}; counters in spatial order: {order}"
    if run.settings.realigns:  # The stages warn of too few slices, and of a reference that does not match.
        VolumeChain(run, 0.0)(volume_of((result.image for result in results), warn))
    yield from _of_images(run) if protocol.images else _of_raw_data(works, intake, run)
    if not (setup.fieldmap and run.maps):
        yield "Field map", "none, so no static field is corrected"
        return
    yield from _field([result.image for result in results], trajectory, run.maps, warn)
    plans = (work.plan for work in works)
    yield "Method", str(max(plans, key=lambda plan: (plan.recipe.terms, plan.recipe.error)))
    if not protocol.images and trajectory.kind != Kind.CARTESIAN:
        yield from _solver([work.plan for work in works])

    own = (setup.fieldmap.magnitude, setup.fieldmap.affine)
    undistorted, affine = read_volume(reference) if reference else own
    if undistorted is None or affine is None:
        yield "Map test", MAP_UNTESTED
        return
    magnitude = np.nan_to_num(np.abs(undistorted.astype(np.complex128)))
    if not (seen := views(works, magnitude, affine)):
        raise InputError("the reference image covers none of the slices; give one from this examination")
    if reference:  # The run has held itself against the map's own magnitude already.
        for text in doubts(seen):
            warn(text)
    yield from _verdict(search_map(seen, run, setup.fieldmap.wrap_hz), warn)
    if not setup.fieldmap.wrap_hz:
        yield "", "any offset was tried, since no sidecar gives the map's echo times, and so its wrap"


def _of_images(run: RunContext) -> Iterator[Finding]:
    yield "Images", "magnitudes" if run.protocol.magnitudes else "magnitudes and phases"
    try:
        trajectory = ImageTrajectory(run.timed().evidence)
    except InputError as error:
        run.warn(f"a field map could not be applied: {error}")
        return
    how, (axis, shift) = str(trajectory.kind), trajectory.phase_encoding
    if shift:
        how += f" along {'ij'[axis]}{'-' * (shift < 0)}, shifted by a voxel per {1 / abs(shift):.3g} Hz"
    yield "Trajectory", f"{how}; readout of {1e3 * np.ptp(trajectory.sampling.times_s):.4g} ms"


def _of_raw_data(works: list[Work], intake: Intake, run: RunContext) -> Iterator[Finding]:
    frame, trajectory, chain = works[0].frame, works[0].trajectory, works[0].chain
    assert trajectory
    yield from _sampling(frame, trajectory, intake.multiband)
    if intake.noise.samples:
        yield "Noise", f"{intake.noise.samples} samples per coil"
    elif run.protocol.noise_measurement:
        yield "Noise", "not whitened, since the noise measurement that the header names is not in the file"
    concomitant = run.settings.effect(ConcomitantEffect)
    timed = replace(run.timed(), effects=[concomitant])
    yield "Timing", _timing(frame, timed)
    if trajectory.kind == Kind.EPI and chain:
        ghost = chain.get().samples.ghost
        fit = "from navigators" if ghost and ghost.navigator_fit else "fitted to the data"
        yield "Ghost", fit if ghost else "not corrected"
    if not run.evidence.measured:
        yield "Concomitant", _concomitant(works, timed)


def _sampling(frame: Frame, trajectory: Trajectory, multiband: int) -> Iterator[Finding]:
    sampling, evidence = trajectory.sampling, trajectory.evidence
    reach, (shots, samples) = np.max(2 * np.abs(sampling.k).max(axis=0) / sampling.matrix), sampling.shape
    counts = f"{shots} {'lines' if sampling.lines and shots > 1 else 'shots'} of {samples} samples"
    yield "Trajectory", f"{trajectory.kind}, {counts}, out to {reach:.0%} of the matrix's edge"
    yield "Units", _UNITS.get(trajectory.units, trajectory.units)
    if trajectory.deviation:
        moved = np.linalg.norm(sampling.k - trajectory.nominal_k, axis=1).max()
        b0_rad = 2 * np.pi * np.abs(trajectory.deviation.b0_turns).max()
        yield "GIRF", f"moves k by up to {moved:.2f} cycles/FOV, and its B₀ term reaches {b0_rad:.2f} rad"
    conjugated, reason = conjugation(frame.first, evidence)
    yield "Sign", f"{'conjugated' if conjugated else 'not conjugated'}, {reason}"
    if trajectory.units == FROM_HEADER and sampling.lines:
        yield "Centre line", "{}, by {}".format(*centre_line(list(frame.readouts.values()), evidence))
    forms = {
        f"{sampling.gap:.2g}-fold in plane": trajectory.aliased,
        f"multiband {multiband}": multiband > 1,
        "partial Fourier": is_partial(sampling),
    }
    if any(forms.values()):
        yield "Acceleration", ", ".join(form for form, holds in forms.items() if holds)


def _concomitant(works: list[Work], run: RunContext) -> str:
    """Return the phase that the concomitant field gathers in the object, over the readout."""
    most_rad = 0.0
    try:
        for work in works:
            where = run.slice_info(work.plan.where.readout, run.trajectory(work.frame))
            phase, times_s = where.terms.phase, where.trajectory.sampling.times_s
            assert phase
            ends = phase.time_courses[:, times_s.argmax()] - phase.time_courses[:, times_s.argmin()]
            turns = ends @ phase.maps[:, work.plan.magnitude > 0]
            most_rad = max(most_rad, 2 * np.pi * float(np.abs(turns).max()))
    except InputError:
        return "unknown, since the header lacks the field strength, geometry or timing"
    if run.settings.effect(ConcomitantEffect).on:
        return f"up to {most_rad:.2f} rad over the readout, which is corrected"
    if most_rad > _MATTERS_RAD:
        run.warn(f"the concomitant field reaches {most_rad:.1f} rad; correct it with --concomitant")
    return f"up to {most_rad:.2f} rad over the readout"


def _count_frames(scan: Scan, protocol: Protocol, warn: Warn) -> str:
    intake, repetitions, echoes = Intake(protocol), set[int](), set[int]()
    problems: list[str] = []
    passed_over = total = 0

    def count(frames: list[Frame]) -> int:
        for frame in frames:
            repetitions.add(frame.key.repetition)
            echoes.add(frame.key.echo)
            if frame.problem or not frame.finite:
                problems.append(frame.problem or f"{frame.key} {BAD_SAMPLES}")
        return len(frames)

    for block in scan.blocks():
        passed_over += sum(readout.auxiliary for readout in block)
        total += count(intake.add(block))
    total += count(intake.finish())
    if problems:
        affines = {n: slice_affine(one, protocol, lambda _: None) for n, one in intake.slices.items()}
        first = NiftiOrder(stack(affines, lambda _: None).slices, sorted(repetitions)).renumbered(problems[0])
        warn(first + f", and {len(problems) - 1} more frames are incomplete" * (len(problems) > 1))
    if missing := len(repetitions) * len(echoes) * len(intake.assembler.slices) - total:
        warn(f"{missing} frames are missing altogether")
    if (declared := protocol.declared("repetition") or 0) > len(repetitions):
        warn(f"the header declares {declared} repetitions, but the scan has {len(repetitions)}")
    counts = f"repetitions: {len(repetitions)}, echoes: {len(echoes)}"
    return f"{total} ({counts}); other readouts passed over: {passed_over}"


def _timing(frame: Frame, run: RunContext) -> str:
    protocol = run.protocol
    if not protocol.echo_times_s:
        run.warn(
            "the header gives no echo time; magnitudes are right, but phases do not count from the excitation"
        )
    repetition = f"TR {protocol.repetition_time_s:g} s" if protocol.repetition_time_s else "TR not given"
    try:
        sampling = run.trajectory(frame).sampling
    except InputError as error:
        return f"{repetition}; the readout's length is unknown: {error}"
    centre_ms, readout_ms = 1e3 * sampling.centre_s, 1e3 * np.ptp(sampling.times_s)
    return f"{repetition}, k-space centre at {centre_ms:.4g} ms, readout of {readout_ms:.4g} ms"


def _field(images: list[Image], trajectory: Trajectory, maps: RunMap, warn: Warn) -> Iterator[Finding]:
    values_hz, measured = [], []
    for image in images:
        inside = object_mask(np.abs(image.data))
        field = maps.on_slice(image.slice or 0, image.affine)
        measured.append((field.known if field else np.zeros_like(inside))[inside])
        values_hz.append(field.field_hz[inside] if field else np.zeros(0))
    if not (field_hz := np.concatenate(values_hz)).size:
        return
    coverage, (low, high) = np.concatenate(measured).mean(), np.percentile(field_hz, [1, 99])
    yield "Field map", f"{low:.0f} to {high:.0f} Hz in the object; coverage: measured in {coverage:.0%} of it"
    if drift_hz := maps.drift_hz:
        yield "", f"{drift_hz:+.0f} Hz of that is the difference of the centre frequencies"
    if coverage < 0.7:
        warn(f"the field map was measured in only {coverage:.0%} of the object; check its position and mask")
    sampling, worst_hz = trajectory.sampling, max(-low, high)
    if trajectory.kind == Kind.EPI:
        pixels = worst_hz * abs(trajectory.phase_encoding[1])
        yield "Expected", f"a shift of up to {pixels:.1f} pixels along phase, without correction"
    else:
        # The phase Δf·t grows out to the edge of k-space, at half a cycle per pixel.
        pixels = 2 * worst_hz * np.abs(sampling.times_s).max()
        effect = "shift along read" if trajectory.kind == Kind.CARTESIAN else "blur"
        yield "Expected", f"a {effect} of up to {pixels:.1f} pixels, without correction"


def _solver(plans: list[SlicePlan]) -> Iterator[Finding]:
    """Say whether the solver would beat one pass, on a few of the slices whose fields are steepest."""

    def steepness(plan: SlicePlan) -> float:
        return float(np.mean(np.hypot(*np.gradient(plan.problem.fieldmap_hz))[plan.magnitude > 0]))

    ranked = sorted((p for p in plans if p.recipe.method not in ("iterative", "none")), key=steepness)
    if not (steeper := ranked[len(ranked) // 2 :]):
        return
    chosen = steeper[:: -math.ceil(len(steeper) / _SIMULATED_SLICES)]
    errors = np.array([errors_against_truth(plan.recipe, plan.magnitude) for plan in chosen])
    one_pass, solver = np.sqrt(np.mean(errors**2, axis=0))
    figures = f"one pass is {one_pass:.1%} from the truth, and the solver {solver:.1%}"
    yield "Solver", f"simulated in the steeper slices' fields, {figures}"
    if solver < min(_SOLVER_SHARE * one_pass, one_pass - _SOLVER_GAIN):
        yield "", "--method iterative would be clearly better, if the map is right and there is time for it"


def _verdict(candidates: list[Candidate], warn: Warn) -> Iterator[Finding]:
    present, uncorrected = candidates[0], next(c for c in candidates if not c.sign)
    ranked = sorted((c for c in candidates if c.sign), key=lambda candidate: -candidate.edge_r)
    score = f"{uncorrected.edge_r:.2f} without correction"
    yield "Map test", f"edge correlation with the undistorted image: {score}"
    for candidate in (c for c in ranked if c in ranked[:3] or c is present):
        note = " (as given)" * (candidate is present)
        choice = f"sign {candidate.sign:+d} and offset {candidate.offset_hz:g} Hz"
        yield "", f"{candidate.edge_r:.2f} with {choice}{note}"
    if max(ranked[0].edge_r, uncorrected.edge_r) < LEAST_R:
        yield "", "no reading matches well enough to be recommended"
        return
    best = ranked[0] if ranked[0].edge_r > max(present.edge_r + _CLEARLY, LEAST_R) else present
    yield "Recommended", f"--fieldmap-sign {best.sign} --fieldmap-offset {best.offset_hz:g}"
    if best is not present:
        warn("the map fits better with the recommended sign and offset than as given")
    if best.edge_r < uncorrected.edge_r - _CLEARLY:
        warn("no reading of the map beats no correction; check its units and position, and --conjugate")
