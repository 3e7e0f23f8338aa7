"""What background refinement tells Prometheus."""

from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from rtcorr_refine.printer import Printer
from rtcorr_refine.result import Step
from rtcorr_refine.work import Tally

_SECONDS = (1, 3, 10, 30, 100, 300, 1000, 3000, 10_000)


class RefineMetrics(Printer):
    """Counts what it prints, in a registry of its own."""

    def __init__(self) -> None:
        super().__init__(named=True)
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        common: dict[str, Any] = {"namespace": "rtcorr_refine", "registry": registry}
        runs = Counter("runs", "Runs that were dealt with.", ["outcome"], **common)
        outcomes = ("refined", "current", "passed_over", "unmapped", "failed")
        self.runs = {name: runs.labels(name) for name in outcomes}
        stages = Counter("stages", "Stages that were graded.", ["outcome"], **common)
        self._stages = {name: stages.labels(name) for name in ("written", "skipped")}
        self._frames = Counter("frames", "Frames that were corrected.", **common)
        self._durations = Histogram(
            "stage_duration_seconds", "From a stage's start to its files.", buckets=_SECONDS, **common
        )
        self._error = Gauge("error_ratio", "The last written stage's error, as in its report.", **common)
        self.waiting = Gauge("runs_waiting", "Finished runs that are not yet refined.", **common)
        self.paused = Gauge("paused", "1 while a live run is on, or the disk is nearly full.", **common)

    def part(self, raw: Path, tally: Tally, fraction: float) -> None:
        self._frames.inc(tally.corrected)

    def step(self, raw: Path, step: Step, reused: int, seconds: float) -> None:
        super().step(raw, step, reused, seconds)
        if step.outcome in self._stages:
            self._stages[step.outcome].inc()
        if step.outcome == "written":
            self._durations.observe(seconds)
            if step.error is not None:
                self._error.set(step.error)
