"""One slice's images from raw data, through the same pipeline as `correct` and `serve`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.pipeline.jobs import Job
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.threads import Inline
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout, Span
from rtcorr_refine.work import Part, SampleImage, Source


@lru_cache(1)
def _opening(raw: Path, identity: str, span: Span) -> tuple[Protocol, list[list[Readout]]]:
    scan = open_raw(raw)
    return parse_header(scan.xml), [scan.noise, *scan.blocks([span])]


def opening_jobs(
    source: Source, identity: str, opening: Span, setup: Setup, warn: Warn, only_slice: int | None = None
) -> list[tuple[Frame, Job]]:
    """Return the frames of a run's opening, each with its job, which has not been run."""
    protocol, blocks = _opening(source.raw, identity, opening)
    jobs: list[tuple[Frame, Job]] = []
    pipeline = Pipeline(
        protocol, setup, Inline(), lambda _: None, warn, lambda *pair: jobs.append(pair), only_slice
    )
    for block in blocks:
        pipeline.add(block)
    pipeline.finish()
    return jobs


def sample_job(source: Source, part: Part, setup: Setup) -> tuple[Frame, Job] | None:
    """Return a slice's last whole frame of the first echo in the opening. Plans learn from its first."""
    jobs = opening_jobs(source, part.identity, part.opening, setup, lambda _: None, part.slice)
    whole = [pair for pair in jobs if pair[1].corrector]
    return max(
        whole,
        key=lambda pair: (-pair[0].key.echo, pair[0].key.repetition, pair[0].key.slice == part.slice),
        default=None,
    )


def sample(source: Source, part: Part, setup: Setup) -> SampleImage | None:
    """Correct a slice's sample frame."""
    if (found := sample_job(source, part, setup)) is None:
        return None
    job = found[1]
    assert job.corrector
    image = job.run(1)
    return SampleImage(np.abs(image.data), job.corrector().applied, image.method, image.levels)


def correct(
    source: Source, part: Part, setup: Setup, skip: int, deliver: Callable[[Image], None], warn: Warn
) -> None:
    """Deliver a slice's images, but for the first `skip`."""
    protocol, opening = _opening(source.raw, part.identity, part.opening)
    threads, seen = setup.settings.threads or 1, 0
    setup = replace(setup, settings=setup.settings.model_copy(update={"threads": threads}))

    def review(_: Frame, job: Job) -> Job | None:
        nonlocal seen
        source.give_way()
        seen += 1
        return job if seen > skip else None

    with Inline() if threads == 1 else ThreadPoolExecutor(threads, "rtcorr-frames") as pool:
        pipeline = Pipeline(protocol, setup, pool, deliver, warn, review, part.slice)
        for block in opening:
            pipeline.add(block)
        for block in open_raw(source.raw).blocks(map(tuple, part.spans.tolist())):
            pipeline.add([readout for readout in block if readout.slice == part.slice])
        pipeline.finish()
