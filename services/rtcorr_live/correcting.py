"""Feeding a live run's readouts to the pipeline, whose sinks publish, record and measure."""

from collections.abc import Iterator
from functools import partial

from rtcorr.formats import recording
from rtcorr.formats.journal import Journal, Record
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.volume_chain import LiveVolumes
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.image import Image
from rtcorr.scan.readout import Batch
from rtcorr.scan.roles import Role
from rtcorr_live.catch_up import CatchUp
from rtcorr_live.opening import Opening
from rtcorr_live.previews import Previews
from rtcorr_live.reference import OwnReference
from rtcorr_live.sinks import Journalling, measure
from rtcorr_live.state import RunState

# The first frames are taken as whole once they look it, and nothing has come for this long.
_QUIET_S = 0.015
_TICK_S = 0.1


def correct(live: RunState, opening: Opening) -> None:
    """Correct a run until it closes. What the user can put right raises `InputError`."""
    shared, protocol, started_s = live.shared, live.protocol, now_s()
    run, publishing, metrics = (
        opening.setup.for_run(protocol, live.warn),
        live.publishing,
        shared.metrics,
    )
    functional = live.description.role == Role.FUNCTIONAL
    reference = OwnReference(live.folder, run.settings, live.warn)

    def deliver(volume: Image) -> None:
        publishing.volume(volume)
        reference(volume)

    volumes = LiveVolumes(run, lambda: pipeline.intake.declared_slices, deliver)
    sinks = (
        publishing,
        volumes,
        live.census,
        Journalling(live.recorder, mapped=opening.setup.mapped),
        Previews(shared.publisher),
        partial(measure, metrics, protocol.repetition_time_s, alerts=functional),
    )
    catch_up = CatchUp(_earlier_images(live), lambda: live.newest, metrics, live.warn)
    pipeline: Pipeline = Pipeline(
        run, shared.pool, sinks, name=live.id, substitute=catch_up, verdict=live.verdict,
        first_image=partial(_greet, live, opening),
    )  # fmt: skip
    intake, awaits_noise = pipeline.intake, protocol.noise_measurement and run.settings.whiten
    timeout_s = shared.options.frame_timeout_s or max(2 * (protocol.repetition_time_s or 0), 2.0)

    def count_lost() -> None:
        metrics.lost_volumes.inc(pipeline.completeness.take_lost())

    try:
        pipeline.add(opening.noise)
        while live.open or live.backlog_bytes:
            if record := live.next(_QUIET_S / 2 if intake.assembler.undecided else _TICK_S):
                live.sequence.check()
                pipeline.add(Batch(*record.parts).unpack(), record.time_s, more=live.backlog_bytes > 0)
                if functional and awaits_noise and intake.assembler.slices and not intake.noise.samples:
                    live.warn("the coils are not whitened; send the noise measurement first")
                count_lost()
            if not live.backlog_bytes:
                pipeline.settle(now_s() - _QUIET_S)
                # After a restart, the frame that was cut is old, but its sender needs time.
                if functional and (before_s := now_s() - timeout_s) > started_s:
                    for image in pipeline.overdue(before_s):
                        metrics.overdue.inc()
                        shared.publisher.publish(image, None)
        if live.ending:
            live.sequence.finish(live.warn)
            pipeline.finish()
    finally:
        pipeline.drain()
        count_lost()
        volumes.close(ending=live.ending)
    if bad := live.census.bad_samples:
        raise InputError(f"{bad}, and was published blank and flagged; check the converter")
    if live.ending and not publishing.slices:
        if protocol.adjustment or (
            intake.noise.samples and not (opening.noise or intake.calibrations.slices)
        ):
            live.update(role=Role.CALIBRATION.value, map_source=None, map_s=None)
        elif not live.sender_error:
            raise InputError("the run holds no image readouts; check the readouts' flags")


def _greet(live: RunState, opening: Opening) -> None:
    """Say what the run starts with, now that it is known to have images and not noise alone."""
    for text in opening.warnings:
        live.warn(text)
    if opening.lack and live.shared.options.require_map:
        raise InputError(f"{opening.lack}. With --require-map it is recorded, but not published")
    if opening.lack:
        live.warn(opening.lack)


def _earlier_images(live: RunState) -> Iterator[Record]:
    if live.recorder.earlier_images.records:
        with Journal(live.folder / recording.IMAGES) as images:
            yield from images.records(live.recorder.earlier_images.end)
