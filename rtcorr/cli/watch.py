"""``rtcorr watch``."""

from contextlib import ExitStack, closing
from typing import Annotated

import typer

from rtcorr.cli.common import PUBLISH, KeepIncomplete, KeepPhase, Key, Output, held_warnings
from rtcorr.runtime.errors import StreamError, printable


def watch(
    output: Output,
    source: Annotated[str, typer.Option("--from", help="The service's --publish.")] = PUBLISH,
    retry: Annotated[float, typer.Option(min=0.1, help="Seconds for which the service may be silent.")] = 120,
    key: Key = None,
    keep_phase: KeepPhase = False,
    keep_incomplete: KeepIncomplete = False,
) -> None:
    """Save the run that is on, or else the next one, as 4D NIfTI, and exit at its end."""
    from rtcorr.scan.image import Image
    from rtcorr.stream.subscriber import Subscriber

    with (
        Subscriber(source, key=key, timeout_s=retry) as subscriber,
        ExitStack() as stack,
        held_warnings() as warn,
    ):
        from rtcorr.formats.atomic import check_writable
        from rtcorr.formats.nifti import SUFFIXES, SeriesWriter

        check_writable(output, *SUFFIXES)
        # A run whose sender has gone may never end, so all are kept until the first one does.
        series: dict[str, SeriesWriter] = {}
        for event in subscriber.events():
            name = event.run if isinstance(event, Image) else event.id
            if name not in series:
                series[name] = stack.enter_context(closing(SeriesWriter(output, keep_phase=keep_phase)))
            if isinstance(event, Image):
                series[name].add(event)
            elif event.state != "running":
                run = event
                break
        for text in run.warnings:
            warn(text)
        if problem := run.error or (run.missed and f"{run.missed} of its slices were skipped or missed here"):
            if not keep_incomplete:
                raise StreamError(f"run {run.id}: {problem} (its recording holds what the service received)")
            warn(problem)
        paths = series[run.id].write(run.repetition_time_s, warn, keep_incomplete=keep_incomplete)
    print(printable(f"Wrote {', '.join(map(str, paths))}: run {run.id}", 2000))
