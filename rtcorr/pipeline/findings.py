"""What rtcorr understands of a scan, in words."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.analysis.masks import object_mask
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.nifti import read_volume
from rtcorr.formats.raw import Scan
from rtcorr.pipeline import effects
from rtcorr.pipeline.corrector import BAD_SAMPLES
from rtcorr.pipeline.encoding import Encoding, arrange
from rtcorr.pipeline.map_search import Candidate, search
from rtcorr.pipeline.offline import FirstVolume
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import Context, Setup
from rtcorr.pipeline.shots import centre_line
from rtcorr.pipeline.sign import conjugation
from rtcorr.pipeline.slices import SliceCorrector
from rtcorr.recon.partial_fourier import is_partial
from rtcorr.recon.problem import Effects
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.protocol import Protocol

Finding = tuple[str, str]
"""A label, and its text."""

# A reading must beat the present one by this much edge correlation to be recommended.
_CLEARLY = 0.01
# A phase of this much over the readout blurs a spiral visibly, and shifts an EPI by a quarter of a pixel.
_MATTERS_RAD = np.pi / 2


def findings(scan: Scan, setup: Setup, reference: Path | None, warn: Warn) -> Iterator[Finding]:
    """Yield findings as they are made, so that an error comes after what was understood."""
    protocol = parse_header(scan.xml)
    (x, y), (width, height) = protocol.recon.matrix, protocol.recon.fov_m
    if protocol.name:
        yield "Protocol", protocol.name
    yield "Matrix", f"{x} × {y} over {1e3 * width:g} × {1e3 * height:g} mm"
    first = FirstVolume(scan, setup)
    yield "Coils", str(first.coils)
    yield "Frames", _count_frames(scan, setup.context(protocol, warn).protocol, warn)
    images, pipeline, frames = first.correct(setup, warn)
    if not (correctors := pipeline.corrector.correctors()):
        raise InputError(f"{images[0].problem or 'the first volume is all zeros'}; check the raw data")
    layout = stack({image.slice or 0: image.affine for image in images}, warn)
    step_mm, thickness_mm = np.linalg.norm(layout.affine[:3, 2]), 1e3 * protocol.recon.thickness_m
    order = " ".join(map(str, layout.slices))
    yield (
        "Slices",
        f"{len(layout.slices)}, {thickness_mm:g} mm thick, {step_mm:.4g} mm apart; in space: {order}",
    )

    corrector = next(iter(correctors.values()))
    encoding, sampling = corrector.source.encoding, corrector.source.encoding.sampling
    kind = "spiral or other non-Cartesian" if encoding.kind == "non-Cartesian" else encoding.kind
    reach = np.max(2 * np.abs(sampling.k).max(axis=0) / sampling.matrix)
    shots = f"{sampling.shape[0]} {'lines' if sampling.lines and sampling.shape[0] > 1 else 'shots'}"
    yield (
        "Trajectory",
        f"{kind}, {shots} of {sampling.shape[1]} samples, out to {reach:.0%} of the matrix's edge",
    )
    yield "Units", _UNITS[encoding.units]
    frame, context = next(f for f in frames if f.key[1:] in correctors and not f.problem), pipeline.context
    conjugated, reason = conjugation(frame.first, context)
    yield "Sign", f"{'conjugated' if conjugated else 'not conjugated'}, {reason}"
    if encoding.units == "described" and sampling.lines:
        yield "Centre line", "{}, by {}".format(*centre_line(list(frame.readouts.values()), context))
    yield from _acceleration(corrector, context)
    if samples := pipeline.intake.noise.samples:
        yield "Noise", f"{samples} samples per coil"
    elif protocol.noise_measurement:
        yield "Noise", "not whitened, since the noise measurement that the header names is not in the file"
    yield "Timing", _timing(frame, context)
    if encoding.kind == "EPI":
        yield (
            "Ghost",
            {"none": "not corrected", "data": "fitted to the data"}.get(
                corrector.source.ghost_correction, "from navigators"
            ),
        )
    yield from _concomitant(
        [(f, correctors[f.key[1:]]) for f in frames if f.key[1:] in correctors], pipeline.context
    )
    if not (setup.fieldmap and pipeline.run_map):
        yield "Field map", "none, so no static field is corrected"
        return
    yield from _field(images, pipeline, warn)
    plans = [corrector.plan for corrector in correctors.values()]
    yield "Method", str(max(plans, key=lambda plan: (plan.levels or 0, plan.expected_error)))

    if encoding.aliased and pipeline.context.protocol.multiband == 1:
        yield "Map test", "not run; it needs a scan without parallel imaging"
        return
    undistorted, affine = (
        read_volume(reference) if reference else (setup.fieldmap.magnitude, setup.fieldmap.affine)
    )
    if undistorted is None or affine is None:
        yield "Map test", "not run; give an undistorted image with --reference"
        return
    magnitude = np.nan_to_num(np.abs(undistorted.astype(np.complex128)))
    yield from _verdict(search(frames, pipeline, magnitude, affine, setup.fieldmap.wrap_hz), warn)
    if not setup.fieldmap.wrap_hz:
        yield "", "any offset was tried, since no sidecar gives the map's echo times, and so its wrap"


_UNITS = {
    "described": "from the header's description",
    "measured": "from the measured fields",
    "normalised": "normalised (±0.5)",
    "radians": "radians (±π)",
    "cycles/fov": "cycles/FOV",
    "1/m": "1/m",
    "rad/m": "rad/m",
}


def _acceleration(corrector: SliceCorrector, context: Context) -> Iterator[Finding]:
    encoding, multiband = corrector.source.encoding, context.protocol.multiband
    forms = [f"{encoding.sampling.gap:.2g}-fold in plane"] * encoding.aliased
    forms += [f"multiband {multiband}"] * (multiband > 1) + ["partial Fourier"] * is_partial(
        encoding.sampling
    )
    if forms:
        yield "Acceleration", ", ".join(forms)


def _concomitant(slices: list[tuple[Frame, SliceCorrector]], context: Context) -> Iterator[Finding]:
    """Yield the phase that the concomitant field gathers in the object, over the readout."""
    if context.settings.measured:
        return
    most_rad = 0.0
    try:
        for frame, corrector in slices:
            sampling = corrector.source.encoding.sampling
            if not context.timed:
                sampling = Encoding.of(
                    arrange(frame, context.protocol), replace(context, timed=True)
                ).sampling
            phase = Effects.of([effects.concomitant(frame.located, context)], sampling).phase
            assert phase
            ends = (
                phase.time_courses[:, sampling.times_s.argmax()]
                - phase.time_courses[:, sampling.times_s.argmin()]
            )
            turns = ends @ phase.maps[:, corrector.prepared.calibration.magnitude > 0]
            most_rad = max(most_rad, 2 * np.pi * float(np.abs(turns).max()))
    except InputError:
        yield "Concomitant", "unknown, since the header lacks the field strength, geometry or timing"
        return
    corrected = context.settings.concomitant
    yield "Concomitant", f"up to {most_rad:.2f} rad over the readout" + ", which is corrected" * corrected
    if most_rad > _MATTERS_RAD and not corrected:
        context.warn(f"the concomitant field reaches {most_rad:.1f} rad; correct it with --concomitant")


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
        warn(problems[0] + f", and {len(problems) - 1} more frames are incomplete" * (len(problems) > 1))
    if missing := len(repetitions) * len(echoes) * len(intake.assembler.slices) - total:
        warn(f"{missing} frames are missing altogether")
    if (declared := protocol.declared("repetition") or 0) > len(repetitions):
        warn(f"the header declares {declared} repetitions, but the scan has {len(repetitions)}")
    return (
        f"{total} (repetitions: {len(repetitions)}, echoes: {len(echoes)}); other readouts passed over: "
        f"{passed_over}"
    )


def _timing(frame: Frame, context: Context) -> str:
    protocol = context.protocol
    if not protocol.echo_times_s:
        context.warn(
            "the header gives no echo time; magnitudes are right, but phases do not count from the excitation"
        )
    repetition = f"TR {protocol.repetition_time_s:g} s" if protocol.repetition_time_s else "TR not given"
    try:
        sampling = Encoding.of(arrange(frame, protocol), replace(context, timed=True)).sampling
    except InputError as error:
        return f"{repetition}; the readout's length is unknown: {error}"
    centre_ms, readout_ms = 1e3 * sampling.centre_s, 1e3 * np.ptp(sampling.times_s)
    return f"{repetition}, k-space centre at {centre_ms:.4g} ms, readout of {readout_ms:.4g} ms"


def _field(images: list[Image], pipeline: Pipeline, warn: Warn) -> Iterator[Finding]:
    assert pipeline.run_map
    values_hz, measured = [], []
    for image in images:
        inside = object_mask(np.abs(image.data))
        field = pipeline.run_map.on_slice(image.slice or 0, image.affine)
        measured.append((field.known if field else np.zeros_like(inside))[inside])
        values_hz.append(field.field_hz[inside] if field else np.zeros(0))
    if not (field_hz := np.concatenate(values_hz)).size:
        return
    coverage, (low, high) = np.concatenate(measured).mean(), np.percentile(field_hz, [1, 99])
    yield "Field map", f"{low:.0f} to {high:.0f} Hz in the object; coverage: measured in {coverage:.0%} of it"
    if drift_hz := pipeline.run_map.drift_hz:
        yield "", f"{drift_hz:+.0f} Hz of that is the difference of the centre frequencies"
    if coverage < 0.7:
        warn(
            f"the field map was measured in only {coverage:.0%} of the object; "
            "check its position and its mask"
        )
    encoding = next(iter(pipeline.corrector.correctors().values())).source.encoding
    sampling, worst_hz = encoding.sampling, max(-low, high)
    if encoding.kind == "EPI":
        pixels = worst_hz * abs(sampling.seconds_per_ky) * sampling.matrix[1]
        yield "Expected", f"a shift of up to {pixels:.1f} pixels along phase, without correction"
    else:
        # The phase Δf·t grows out to the edge of k-space, at half a cycle per pixel.
        pixels = 2 * worst_hz * np.abs(sampling.times_s).max()
        effect = "shift along read" if encoding.kind == "Cartesian" else "blur"
        yield "Expected", f"a {effect} of up to {pixels:.1f} pixels, without correction"


def _verdict(candidates: list[Candidate], warn: Warn) -> Iterator[Finding]:
    present, uncorrected = candidates[0], next(c for c in candidates if not c.sign)
    ranked = sorted((c for c in candidates if c.sign), key=lambda candidate: -candidate.edge_r)
    yield (
        "Map test",
        f"edge correlation with the undistorted image: {uncorrected.edge_r:.2f} without correction",
    )
    for candidate in (c for c in ranked if c in ranked[:3] or c is present):
        note = " (as given)" * (candidate is present)
        yield (
            "",
            f"{candidate.edge_r:.2f} with sign {candidate.sign:+d} and offset {candidate.offset_hz:g} "
            f"Hz{note}",
        )
    best = ranked[0] if ranked[0].edge_r > present.edge_r + _CLEARLY else present
    yield "Recommended", f"--fieldmap-sign {best.sign} --fieldmap-offset {best.offset_hz:g}"
    if best is not present:
        warn("the map fits better with the recommended sign and offset than as given")
    if best.edge_r < uncorrected.edge_r - _CLEARLY:
        warn("no reading of the map beats no correction; check its units and position, and --conjugate")
