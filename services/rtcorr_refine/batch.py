"""Refining the runs named on the command line."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rtcorr.cli.common import progress, warn
from rtcorr.runtime.errors import EXPECTED, InputError, explain, printable
from rtcorr_refine.places import Place
from rtcorr_refine.refinement import Observer, Order, refine_run
from rtcorr_refine.result import Step
from rtcorr_refine.work import Tally
from rtcorr_refine.workers import Workers


class Printer(Observer):
    """Prints a line for each stage. With several runs, each line starts with its run's name."""

    def __init__(self, *, named: bool, show: Callable[[float], None] = lambda _: None) -> None:
        self._named, self._show = named, show

    def label(self, raw: Path, text: object) -> str:
        return printable(f"{raw.name}: {text}" if self._named else text, 1000)

    def say(self, raw: Path, text: object) -> None:
        # One write, so that runs do not mix their lines.
        sys.stdout.write(self.label(raw, text) + "\n")
        sys.stdout.flush()

    def failure(self, raw: Path, error: BaseException) -> None:
        sys.stderr.write(f"rtcorr: error: {self.label(raw, explain(error))}\n")

    def warning(self, raw: Path, text: str) -> None:
        warn(self.label(raw, text))

    def part(self, raw: Path, tally: Tally, fraction: float) -> None:
        self._show(fraction)

    def step(self, raw: Path, step: Step, reused: int, seconds: float) -> None:
        took = f" in {seconds:.1f} s" if step.outcome == "written" else ""
        self.say(raw, f"{step}{took}" + f", with {reused} frames from checkpoints" * bool(reused))

    def outcome(self, raw: Path, place: Place, *, written: bool) -> None:
        image = next((path for path in (place.image, place.images([0, 1])[0]) if path.exists()), place.image)
        self.say(raw, f"Wrote {image} and {place.report}" if written else f"{image} is up to date")


def refine_all(places: dict[Path, Place], order: Order, workers: Workers) -> None:
    """Refine each run into its place. One that fails does not stop the others."""
    several, finished = len(places) > 1, list[bool]()
    with progress("Refining") as show:
        printer = Printer(named=True) if several else Printer(named=False, show=show)

        def refine(raw: Path) -> None:
            try:
                written = refine_run(raw, places[raw], order, workers, printer)
                printer.outcome(raw, places[raw], written=written)
                finished.append(True)
            except EXPECTED as error:
                if not several:
                    raise
                printer.failure(raw, error)
                finished.append(False)
            show(len(finished) / len(places))

        if not several:
            return refine(next(iter(places)))
        runs = ThreadPoolExecutor(workers.runs, "rtcorr-runs")
        try:
            list(runs.map(refine, places))
        finally:
            runs.shutdown(wait=False, cancel_futures=True)
    if failed := finished.count(False):
        raise InputError(f"{failed} of {len(places)} runs failed, as told above; the rest are done")
