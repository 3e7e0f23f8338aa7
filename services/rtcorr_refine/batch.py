"""Refining the runs named on the command line."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rtcorr.cli.common import progress
from rtcorr.runtime.errors import EXPECTED, InputError
from rtcorr_refine.places import Place
from rtcorr_refine.printer import Printer
from rtcorr_refine.refinement import Order, refine_run
from rtcorr_refine.workers import Workers


def refine_all(places: dict[Path, Place], order: Order, workers: Workers) -> None:
    """Refine each run into its place. One that fails does not stop the others."""
    printer, finished = Printer(named=True), list[bool]()
    with progress("Refining") as show:
        if len(places) == 1:
            [(raw, place)] = places.items()
            refine_run(raw, place, order, workers, Printer(named=False, show=show))
            return

        def refine(raw: Path) -> None:
            try:
                refine_run(raw, places[raw], order, workers, printer)
                finished.append(True)
            except EXPECTED as error:
                printer.failure(raw, error)
                finished.append(False)
            show(len(finished) / len(places))

        runs = ThreadPoolExecutor(workers.runs, "rtcorr-runs")
        try:
            list(runs.map(refine, places))
        finally:
            runs.shutdown(wait=False, cancel_futures=True)
    if failed := finished.count(False):
        raise InputError(f"{failed} of {len(places)} runs failed, as told above; any others are done")
