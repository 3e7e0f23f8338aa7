"""The status line and the warnings, in plain words. All of it is text, to be escaped where it is shown."""

from dataclasses import dataclass

import numpy as np

from rtcorr_monitor.analysis import Measures
from rtcorr_monitor.board import View

_SILENT_S = 2.0
# Without a TR, a volume is late after this long.
_USUAL_PERIOD_S = 3.0
# Dummy scans and adjustments may come between the header and the first volume.
_START_S = 30.0
_RECENT = 20
_SPIKE = 3.0

Figures = tuple[tuple[str, str, bool], ...]
"""Each one's label, its value, and whether that is bad."""


@dataclass(frozen=True, slots=True)
class Status:
    """The top of the page."""

    state: str
    """``waiting``, ``live``, ``late`` or ``disconnected``."""
    detail: str
    figures: Figures
    warnings: tuple[str, ...]


def assess(view: View, silent_s: float, now_s: float, motion_limit_mm: float) -> Status:
    """Return the status at a monotonic time."""
    run, measures = view.run, view.measures
    period_s = (run and run.repetition_time_s) or _USUAL_PERIOD_S
    state, detail, warnings = "waiting", "No run yet", list[str]()
    if run:
        count = f"volume {measures.number}" if measures else "no volume yet"
        if measures and run.repetitions:
            count += f" of {run.repetitions}"
        ending = {"ended": "Run ended", "interrupted": "Run interrupted"}.get(run.state)
        detail = " · ".join(filter(None, (ending, run.name, count)))
        quiet_s = now_s - view.news_s
        if run.error:
            warnings.append(f"The run has failed: {run.error}.")
        if run.state == "running" and (measures or run.error or quiet_s > _START_S):
            delay = None if run.error else _delay(view, quiet_s, period_s)
            state = "late" if run.error or delay else "live"
            if delay:
                warnings.append(delay)
        if measures:
            warnings += _findings(measures, motion_limit_mm)
        warnings += [text[:1].upper() + text[1:] + "." for text in run.warnings]
    if view.fault:
        warnings.insert(0, f"The dashboard may be out of date: {view.fault}.")
    if silent_s > _SILENT_S:
        state = "disconnected"
        silent = "The service does not answer. Check that it runs; this page will pick it up again."
        warnings = [silent, *(text for text in warnings if not text.startswith("No volume"))]
    return Status(state, detail, _figures(measures, period_s, motion_limit_mm), tuple(warnings))


def _delay(view: View, quiet_s: float, period_s: float) -> str | None:
    """Return how a run that is on is late, if it is."""
    if quiet_s > (2 * period_s + 0.5 if view.measures else _START_S):
        return f"No volume has come for {quiet_s:.0f} s. Check the scanner and its link."
    if view.measures and (late_s := view.measures.series["latency_ms"][-1] / 1e3) > period_s:
        return f"Images are {late_s:.1f} s behind the scanner, which is more than one TR."
    if view.behind_s > 2 * period_s + 1:
        return f"This dashboard is {view.behind_s:.0f} s behind the service. Its machine is busy."
    return None


def _figures(measures: Measures | None, period_s: float, limit_mm: float) -> Figures:
    labels = ("Latency", "Missed", "Motion (FD)", "tSNR")
    if measures is None:
        return tuple((label, "–", False) for label in labels)
    latency_ms, fd_mm = measures.series["latency_ms"][-1], measures.series["fd_mm"][-1]
    missed, tsnr = measures.lost + measures.incomplete, measures.median_tsnr
    values = (
        f"{latency_ms:.{int(latency_ms < 10)}f} ms" if latency_ms < 1e3 else f"{latency_ms / 1e3:.1f} s",
        str(missed),
        "–" if np.isnan(fd_mm) else f"{fd_mm:.2f} mm",
        "–" if tsnr is None else f"{tsnr:.0f}",
    )
    bad = (bool(latency_ms > 1e3 * period_s), missed > 0, bool(fd_mm > limit_mm), False)
    return tuple(zip(labels, values, bad, strict=True))


def _findings(measures: Measures, limit_mm: float) -> list[str]:
    found, series = [], measures.series
    numbers, fd_mm, dvars = (np.nan_to_num(series[name][-_RECENT:]) for name in ("volume", "fd_mm", "dvars"))
    if measures.latest.method == "none" and measures.latest.complete:
        found.append("These images are not corrected for the field. Send a field map before the next run.")
    if fd_mm.max() > limit_mm:
        found.append(f"The head moved {fd_mm.max():.1f} mm at volume {numbers[fd_mm.argmax()]:.0f}.")
    elif len(dvars) > 5 and dvars.max() > _SPIKE * np.nanmedian([*series["dvars"], dvars.max()]) > 0:
        number = numbers[dvars.argmax()]
        found.append(f"The signal jumped at volume {number:.0f} without motion. Look for spikes.")
    if measures.incomplete:
        found.append(f"Incomplete volumes: {measures.incomplete}. In the latest, {measures.problem}.")
    if lost := measures.lost:
        found.append(f"Volumes that did not reach this page: {lost}. The recording may still hold them.")
    if measures.latest.complete and not measures.mask.any():
        found.append("The images are blank. Check the coil and the converter.")
    return found
