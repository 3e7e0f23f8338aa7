"""Taking one run through its stages."""

import contextlib
import fcntl
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from rtcorr.formats import bids, run_lock
from rtcorr.formats.atomic import check_writable, sync, write_whole
from rtcorr.formats.nifti import SUFFIXES
from rtcorr.pipeline.config import Given
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr_refine import result
from rtcorr_refine.grading import Grader, difference
from rtcorr_refine.ladder import is_better
from rtcorr_refine.options import RefineOptions
from rtcorr_refine.places import Place
from rtcorr_refine.printer import Printer
from rtcorr_refine.result import Step
from rtcorr_refine.work import Grade, RefinementStage, Source, Survey, Tally
from rtcorr_refine.workers import Workers

# Marks a ladder that has a result in place, but is not at its end.
_BEGUN = "begun"


@dataclass(frozen=True, slots=True)
class Order:
    """What is asked for every run."""

    ladder: list[Given]
    options: RefineOptions
    keep_phase: bool = False
    keep_incomplete: bool = False
    pause: Path | None = None


def refine_run(raw: Path, place: Place, order: Order, workers: Workers, printer: Printer) -> bool:
    """Refine a run, and return whether anything was written."""
    check_writable(place.image, *SUFFIXES)
    with run_lock.reading(raw), _work_folder(place.folder):
        written = _Refinement(raw.absolute(), place, order, workers, printer).run()
    printer.outcome(raw, place, written=written)
    return written


@contextlib.contextmanager
def _work_folder(folder: Path) -> Iterator[None]:
    """Hold the folder of checkpoints. It stays only if the work fails with some of it done."""
    folder.mkdir(mode=0o750, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another rtcorr refine is working in {folder}; wait for it") from None
        except OSError:  # Some cluster file systems have no locks.
            pass
        begun = folder / _BEGUN
        try:
            yield
        except BaseException:
            if not (begun.exists() or any(folder.glob("*/*.journal"))):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


class _Refinement:
    def __init__(self, raw: Path, place: Place, order: Order, workers: Workers, printer: Printer) -> None:
        from_images, one_stage = order.options.from_images, len(order.ladder) == 1
        source = Source(
            raw, place.folder, from_images, order.keep_phase, order.keep_incomplete, order.pause, one_stage
        )
        self._source, self._place, self._order = source, place, order
        self._workers, self._printer = workers, printer
        self._warnings: list[str] = []
        self._survey: Survey = workers.one("survey", source, order.ladder)
        self._existing = result.find_existing(place, self._survey.fingerprint)
        self._period_s = order.options.repetition_time or self._survey.protocol.repetition_time_s
        if place.task and not self._period_s:
            raise InputError(
                "BIDS needs the time per volume, and the header has no TR; give --repetition-time"
            )
        aims = {stage.aim for stage in self._survey.stages}
        if self._existing and (self._existing.period_s != self._period_s or self._existing.aim not in aims):
            self._existing = None
        self._warn(*self._survey.warnings)
        self._grader = Grader(source, self._survey, workers)
        self._history: list[Step] = []
        self._graded: list[RefinementStage] = []
        self._written: result.Written | None = None

    def run(self) -> bool:
        options, stages, live = self._order.options, self._survey.stages, self._survey.live
        keys = [stage.key for stage in stages]
        for folder in self._source.folder.iterdir():
            if folder.is_dir() and folder.name not in keys:
                shutil.rmtree(folder)

        # The best result so far, by its aim and grade. The live images are not yet in place.
        best: tuple[str, Grade] | None = None
        pending: tuple[RefinementStage, Grade] | None = None
        if existing := self._existing:
            best, self._history = (existing.aim, existing.grade), list(existing.history)
            if existing.key in keys:
                stages = stages[len(keys) - keys[::-1].index(existing.key) :]
                if self._settled(next((s for s in reversed(self._history) if s.outcome == "written"), None)):
                    stages = []
        elif live and live.aim == stages[0].aim:
            pending = (live, self._grader.grade(live))
            best = (live.aim, pending[1])
            self._graded.append(live)
            self._record(_step(*pending, "found"))

        for stage in stages:
            # An EPI's images are resampled by one spline, so a stage with the same aim has the same result.
            if self._survey.splined and best and best[0] == stage.aim:
                continue
            grade = self._grader.grade(stage)
            self._graded.append(stage)
            rival = best[1] if best and best[0] == stage.aim and not options.every_stage else None
            if rival and not is_better(grade, rival, last=stage is stages[-1]):
                self._record(_step(stage, grade, "skipped"))
                continue
            best, pending = (stage.aim, grade), None
            if self._settled(self._write(stage, grade)):
                break
        if pending:
            self._write(*pending)
        elif self._written and self._history[-1].outcome != "written":
            self._describe(self._written, self._report(self._written))
        return self._written is not None

    def _settled(self, step: Step | None) -> bool:
        least = self._order.options.stop_below
        return bool(step and least and step.change is not None and step.change < least)

    def _warn(self, *texts: str) -> None:
        for text in texts:
            if text not in self._warnings:
                self._warnings.append(text)
                self._printer.warning(self._source.raw, text)

    def _record(self, step: Step) -> None:
        if step not in self._history:
            self._history.append(step)
        self._printer.step(self._source.raw, step, reused=0, seconds=0.0)

    def _write(self, stage: RefinementStage, grade: Grade) -> Step:
        """Correct the whole run, and put it in place."""
        source, survey, start_s = self._source, self._survey, time.monotonic()
        parts, live, tallies = survey.parts, stage is survey.live, list[Tally]()

        def done(tally: Tally) -> None:
            tallies.append(tally)
            self._warn(*tally.warnings)
            self._printer.part(source.raw, tally, len(tallies) / len(parts))

        if not live:
            self._workers.each([("correct", source, part, stage) for part in parts], done)
        previous = None if live else self._previous()
        series, warnings = self._workers.one("assemble", source, survey, stage, self._place, self._period_s)
        self._warn(*warnings, *(result.scale_advice(series, stage) if self._place.task else ()))
        timing = bids.timing(series.stamps_s, series.stamped_period_s, self._period_s, self._warn)
        change = None if previous is None else difference(previous, series.first)
        step = replace(_step(stage, grade, "written"), change=change)
        self._written = result.Written(stage, grade, series, timing)
        self._history.append(step)
        page = self._report(self._written)
        (source.folder / _BEGUN).touch()
        for file, target in zip(series.files, self._place.images(series.echoes), strict=True):
            file.replace(target)
        if series.confounds:
            write_whole(self._place.confounds, series.confounds)
        sync(self._place.image.parent)
        self._describe(self._written, page)
        shutil.rmtree(series.files[0].parent)
        self._printer.step(source.raw, step, sum(t.reused for t in tallies), time.monotonic() - start_s)
        return step

    def _previous(self) -> Real | None:
        """Return the first volume of the stage before."""
        if self._written:
            return self._written.series.first
        if not (self._existing or self._survey.live):
            return None
        path = self._existing.image if self._existing else None
        volume: Real = self._workers.one("first_magnitudes", self._source, path)
        return volume

    def _report(self, written: result.Written) -> str:
        stage, grader = written.stage, self._grader
        graded = map(grader.samples, (stage, *reversed(self._graded)))
        masks = next((row for row in graded if any(s and s.method == "segmented" for s in row)), [])
        rows = {"before": grader.before(stage), "after": grader.samples(stage), "masks": masks}
        shown = (self._survey.protocol, stage, written.series, rows)
        page: str = self._workers.one("report", self._source, *shown, self._history, self._warnings)
        return page

    def _describe(self, written: result.Written, page: str) -> None:
        place, raw = self._place, self._source.raw
        write_whole(place.report, page)
        result.write_sidecars(place, raw, self._survey, written, self._history, self._warnings)


def _step(stage: RefinementStage, grade: Grade, outcome: str) -> Step:
    origin, shortcuts = stage.provenance["Origin"], stage.settings.coil_shortcuts
    return Step(origin, grade.method, grade.levels, shortcuts, grade.error, grade.map_error_hz, outcome)
