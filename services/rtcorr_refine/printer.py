"""Telling of the runs' progress, from any thread."""

import sys
from collections.abc import Callable
from pathlib import Path

from rtcorr.cli.common import tell_error, warn
from rtcorr.runtime.errors import explain, printable
from rtcorr_refine.places import Place
from rtcorr_refine.result import Step
from rtcorr_refine.work import Tally


class Printer:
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
        tell_error(self.label(raw, explain(error)))

    def warning(self, raw: Path, text: str) -> None:
        warn(self.label(raw, text))

    def part(self, raw: Path, tally: Tally, fraction: float) -> None:
        """A slice is done, and with it this fraction of the stage."""
        self._show(fraction)

    def step(self, raw: Path, step: Step, reused: int, seconds: float) -> None:
        """A stage is settled, with so many frames taken from checkpoints."""
        took = f" in {seconds:.1f} s" if step.outcome == "written" else ""
        self.say(raw, f"{step}{took}" + f", with {reused} frames from checkpoints" * bool(reused))

    def outcome(self, raw: Path, place: Place, *, written: bool) -> None:
        image = next((path for path in (place.image, place.images([0, 1])[0]) if path.exists()), place.image)
        self.say(raw, f"Wrote {image} and {place.report}" if written else f"{image} is up to date")
