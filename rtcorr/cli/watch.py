"""``rtcorr watch``."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcorr.cli.common import PUBLISH, KeepIncomplete, KeepPhase, Key, held_warnings, tell_error, warn
from rtcorr.runtime.errors import EXPECTED, InputError, StreamError, explain, printable
from rtcorr.scan.roles import Role

if TYPE_CHECKING:
    from rtcorr.consumers.outlet import Outlet
    from rtcorr.stream.selection import Selection
    from rtcorr.stream.subscriber import Subscriber


def watch(
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The 4D NIfTI file to write.")] = None,
    to: Annotated[
        list[str] | None,
        typer.Option(
            help="Pass each volume on: folder:DIR (NIfTI), dicom:DIR (mosaics), dicom-slices:DIR, "
            "pyneal:HOST:PORT or afni:HOST:PORT. May be repeated."
        ),
    ] = None,
    source: Annotated[str, typer.Option("--from", help="The service's --publish.")] = PUBLISH,
    every_run: Annotated[bool, typer.Option("--every-run", help="With --to: go on until stopped.")] = False,
    role: Annotated[
        list[Role] | None, typer.Option(help="Take only runs of this role. May be repeated.")
    ] = None,
    protocol: Annotated[
        list[str] | None,
        typer.Option(help="Take only runs of this name, in which * is anything. May be repeated."),
    ] = None,
    echo: Annotated[
        int | None, typer.Option(min=0, help="With --to: the echo to pass on; 3000 is the combined one.")
    ] = None,
    retry: Annotated[float, typer.Option(min=0.1, help="Seconds for which the service may be silent.")] = 120,
    key: Key = None,
    keep_phase: KeepPhase = False,
    keep_incomplete: KeepIncomplete = False,
) -> None:
    """Save the run that is on, or else the next one, or pass it on to other software. Exit at its end."""
    from rtcorr.stream.selection import Selection
    from rtcorr.stream.subscriber import Subscriber

    if not (output or to):
        raise InputError("say where the images go, with -o or --to")
    if output and every_run:
        raise InputError(
            "-o names one run's file, so it cannot go with --every-run; use a second rtcorr watch"
        )
    # Each job has its own subscription, so that a stalled one holds up no other. They are made before
    # anything slow is imported, so that a run which starts now is not missed.
    timeout_s = None if every_run else retry
    subscribers = [Subscriber(source, by="volume", key=key, timeout_s=timeout_s) for _ in to or ()]
    select = Selection(role or (), protocol or ())
    jobs: list[tuple[str, Callable[[], None]]] = []
    if output:
        slices = Subscriber(source, key=key, timeout_s=retry)
        from rtcorr.formats.atomic import check_writable
        from rtcorr.formats.nifti import SUFFIXES

        check_writable(output, *SUFFIXES)
        jobs.append((str(output), partial(_save, slices, select, output, keep_phase, keep_incomplete)))
    for text, subscriber in zip(to or (), subscribers, strict=True):
        from rtcorr.consumers.targets import parse_target

        jobs.append((text, partial(_pass_on, subscriber, select, text, parse_target(text), echo, every_run)))
    if len(jobs) == 1:
        return jobs[0][1]()

    done: list[str] = []

    def attempt(name: str, job: Callable[[], None]) -> None:
        try:
            job()
            done.append(name)
        except EXPECTED as error:
            tell_error(f"{name}: {explain(error)}")

    threads = [threading.Thread(target=attempt, args=job, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    if len(done) < len(jobs):
        raise StreamError(f"{len(jobs) - len(done)} of {len(jobs)} consumers failed, as told above")


def _pass_on(
    subscriber: "Subscriber",
    select: "Selection",
    name: str,
    make: Callable[[], "Outlet"],
    echo: int | None,
    every_run: bool,
) -> None:
    from rtcorr.consumers.outlet import Relay, only_echo

    with subscriber:
        relay = Relay(make, lambda text: warn(f"{name}: {text}"))
        while True:
            try:
                events = select(subscriber.events())
                run, volumes = relay.next_run(events if echo is None else only_echo(events, echo))
                print(printable(f"Sent {volumes} volumes of run {run} to {name}") + "\n", end="", flush=True)
            except EXPECTED as error:
                if not every_run:
                    raise
                tell_error(f"{name}: {explain(error)}")
            if not every_run:
                return


def _save(
    subscriber: "Subscriber", select: "Selection", output: Path, keep_phase: bool, keep_incomplete: bool
) -> None:
    from rtcorr.formats.series_writer import SeriesWriter
    from rtcorr.scan.image import Image
    from rtcorr.stream.succession import is_imageless

    with subscriber, ExitStack() as stack, held_warnings() as warn:
        # A run whose sender has gone may never end, so all are kept until the first one does.
        series: dict[str, SeriesWriter] = {}
        for event in select(subscriber.events()):
            name = event.run if isinstance(event, Image) else event.id
            if name not in series:
                series[name] = stack.enter_context(closing(SeriesWriter(output, keep_phase=keep_phase)))
            if isinstance(event, Image):
                series[name].add(event)
                continue
            abandoned = event.state == "interrupted" and len(series) > 1
            if abandoned or (is_imageless(event) and not series[name].echoes):
                series.pop(name).close()
            elif event.state != "running":
                run = event
                break
        for text in run.warnings:
            warn(text)
        if run.realigned:
            warn("-o saves slices, which are not realigned; use --to, or rtcorr correct on the recording")
        if problem := run.error or (run.missed and f"{run.missed} of its slices were skipped or missed here"):
            if not keep_incomplete:
                raise StreamError(f"run {run.id}: {problem} (its recording holds what the service received)")
            warn(problem)
        paths = series[run.id].write(run.repetition_time_s, warn, keep_incomplete=keep_incomplete)
    print(printable(f"Wrote {', '.join(map(str, paths))}: run {run.id}", 2000))
