"""The status line and the warnings, in plain words. All of it is text, to be escaped where it is shown."""

from dataclasses import dataclass

import numpy as np

from rtcorr.scan.image import Run
from rtcorr.scan.roles import Role
from rtcorr_monitor.analysis import Measures
from rtcorr_monitor.examination import outcome
from rtcorr_monitor.findings import findings
from rtcorr_monitor.history import View

_SILENT_S = 2.0
# Without a TR, a volume is late after this long.
_USUAL_PERIOD_S = 3.0
# Dummy scans and adjustments may come between the header and the first volume.
_START_S = 30.0
# A run counts as interrupted after this many TRs with no volume, long before the service gives it up.
_STOPPED_PERIODS, _LEAST_STOPPED_S = 4, 5.0
_KINDS: dict[str, str] = {Role.MAPPING: "Mapping scan", Role.CALIBRATION: "Calibration scan"}

Figures = tuple[tuple[str, str, bool], ...]
"""Each one's label, its value, and whether that is bad."""


@dataclass(frozen=True, slots=True)
class Status:
    """The top of the page."""

    state: str
    """``waiting``, ``live``, ``late``, ``interrupted``, ``failed`` or ``disconnected``."""
    detail: str
    figures: Figures
    warnings: tuple[str, ...]


def assess(view: View, silent_s: float, now_s: float, motion_limit_mm: float) -> Status:
    """Return the status at a monotonic time."""
    run = view.run
    # The pictures may be an earlier run's.
    measures = view.measures if run and view.pictured is run and run.role == Role.FUNCTIONAL else None
    period_s = (run and run.repetition_time_s) or _USUAL_PERIOD_S
    state, detail, delay, warnings = "waiting", "No run yet", None, list[str]()
    if run:
        detail, warnings = _detail(run, measures), findings(run, measures, motion_limit_mm)
        if run.role == Role.FUNCTIONAL:
            state, delay = _state(run, measures, now_s - view.news_s, view.behind_s, period_s)
        elif run.role == Role.MAPPING and (run.error or outcome(run) == "gave no field map"):
            state = "failed"
    if silent_s > _SILENT_S:
        state = "disconnected"
        delay = "The service does not answer. Check that it runs; this page will pick it up again."
    if delay:
        warnings.insert(0, delay)
    if view.fault:
        warnings.insert(0, f"The dashboard may be out of date: {view.fault}.")
    return Status(state, detail, _figures(measures, period_s, motion_limit_mm), tuple(warnings))


def _detail(run: Run, measures: Measures | None) -> str:
    if run.role != Role.FUNCTIONAL:
        return " · ".join(filter(None, (_KINDS.get(run.role, "Other scan"), run.name, outcome(run))))
    if measures:
        count = measures.number + 1
        total = f"{count} of {run.repetitions}" if run.repetitions else str(count)
        progress = f"{total} {'volume' if (run.repetitions or count) == 1 else 'volumes'}"
    elif run.state == "running":
        progress = "no volume yet"
    else:
        progress = "its volumes are in the recording" if run.missed else "no volume to show"
    ending = {"ended": "Run ended", "interrupted": "Run interrupted"}.get(run.state)
    return " · ".join(filter(None, (ending, run.name, progress)))


def _state(
    run: Run, measures: Measures | None, quiet_s: float, behind_s: float, period_s: float
) -> tuple[str, str | None]:
    """Return a functional run's state, and how it is delayed if it is."""
    if run.state == "interrupted":
        return "interrupted", None
    if run.error:
        return "failed", None
    if run.state != "running":
        return "waiting", None
    overdue = f"No volume has come for {quiet_s:.0f} s. Check the scanner and its link."
    if measures is None:
        return "waiting", overdue if quiet_s > _START_S else None
    if quiet_s > 2 * period_s + 0.5:
        if measures.number + 1 == run.repetitions:  # Only the sender's goodbye is missing.
            return "waiting", None
        stopped = quiet_s > max(_STOPPED_PERIODS * period_s, _LEAST_STOPPED_S)
        return "interrupted" if stopped else "late", overdue
    if (late_s := measures.series["latency_ms"][-1] / 1e3) > period_s:
        return "late", f"Images are {late_s:.1f} s behind the scanner, which is more than one TR."
    if behind_s > 2 * period_s + 1:
        return "late", f"This dashboard has been catching up with the service for {behind_s:.0f} s."
    return "live", None


def _figures(measures: Measures | None, period_s: float, limit_mm: float) -> Figures:
    labels = ["Latency", "Missed", "Motion (FD)", "tSNR"]
    if measures is None:
        return tuple((label, "–", False) for label in labels)
    if measures.first_measured:
        labels[-1] += f" from volume {measures.first_measured}"
    latency_ms, fd_mm = measures.series["latency_ms"][-1], measures.series["fd_mm"][-1]
    missed, tsnr = measures.lost + measures.incomplete, measures.median_tsnr
    latency = f"{latency_ms:.{int(latency_ms < 10)}f} ms" if latency_ms < 1e3 else f"{latency_ms / 1e3:.1f} s"
    values = (
        "–" if np.isnan(latency_ms) else latency,
        str(missed),
        "–" if np.isnan(fd_mm) else f"{fd_mm:.2f} mm",
        "–" if tsnr is None else f"{tsnr:.0f}",
    )
    bad = (bool(latency_ms > 1e3 * period_s), missed > 0, bool(fd_mm > limit_mm), False)
    return tuple(zip(labels, values, bad, strict=True))
