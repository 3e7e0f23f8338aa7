"""One slice's images from raw data, through the same pipeline as `correct` and `serve`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.work import Result, Work
from rtcorr.runtime.threads import Inline
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout, Span
from rtcorr_refine.work import Part, SampleImage, Source


@lru_cache(1)
def _opening(raw: Path, identity: str, span: Span) -> tuple[Protocol, list[list[Readout]]]:
    scan = open_raw(raw)
    return parse_header(scan.xml), [scan.noise, *scan.blocks([span])]


def opening_results(
    source: Source, identity: str, opening: Span, setup: Setup, warn: Warn, only_slice: int | None = None
) -> list[Result]:
    """Return the slices of a run's opening with no pixels: their work has not been done."""
    protocol, blocks = _opening(source.readouts, identity, opening)
    results, run = list[Result](), replace(setup.for_run(protocol, warn), note=lambda _: None)
    sinks = [results.append]
    pipeline = Pipeline(run, Inline(), sinks, substitute=lambda blank, _: blank, only_slice=only_slice)
    for block in blocks:
        pipeline.add(block)
    pipeline.finish()
    return results


def sample_work(source: Source, part: Part, setup: Setup) -> Work | None:
    """Return a slice's last whole frame of the first echo in the opening. Plans learn from its first."""
    results = opening_results(source, part.identity, part.opening, setup, lambda _: None, part.slice)
    whole = (result.work for result in results if result.work.chain)
    return max(
        whole, key=lambda w: (-w.blank.echo, w.blank.repetition, w.blank.slice == part.slice), default=None
    )


def sample(source: Source, part: Part, setup: Setup) -> SampleImage | None:
    """Correct a slice's sample frame."""
    if (work := sample_work(source, part, setup)) is None:
        return None
    image = work.make(1)
    return SampleImage.of(image, work.plan.applied)


def correct(
    source: Source, part: Part, setup: Setup, skip: int, deliver: Callable[[Image], None], warn: Warn
) -> None:
    """Deliver a slice's images, but for the first `skip`."""
    protocol, opening = _opening(source.readouts, part.identity, part.opening)
    threads = setup.settings.threads or 1
    settings = setup.settings.model_copy(update={"threads": threads})
    run = replace(setup, settings=settings).for_run(protocol, warn)
    if run.maps:  # This task sees one slice, whose number depends on the others.
        run.maps.place(part.affines)
    if not source.one_stage:  # What one stage has no use for may serve another.
        run.note = lambda _: None

    def skipping(blank: Image, sequence: int) -> Image | None:
        source.give_way()
        return blank if sequence < skip else None

    def sink(result: Result) -> None:
        if result.sequence >= skip:
            deliver(result.image)

    with Inline() if threads == 1 else ThreadPoolExecutor(threads, "rtcorr-frames") as pool:
        pipeline = Pipeline(run, pool, [sink], substitute=skipping, only_slice=part.slice)
        for block in opening:
            pipeline.add(block)
        for block in open_raw(source.readouts).blocks(map(tuple, part.spans.tolist())):
            pipeline.add([readout for readout in block if readout.slice == part.slice])
        pipeline.finish()
