"""The charts of a run's time courses."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, PrintfTickFormatter, Range1d, Span
from nibabel.affines import apply_affine

from rtcorr.runtime.arrays import Real
from rtcorr.scan.image import Run
from rtcorr_monitor import charts
from rtcorr_monitor.analysis import COLUMNS, MOTION, Measures
from rtcorr_monitor.charts import BLUE, GREEN, ORANGE, RED, VIOLET, YELLOW
from rtcorr_monitor.display import Region

_BASELINE = 8
_MOST_VOLUMES = 3000


class Courses:
    """Each drawing sets every title and range, so nothing is left of the run before."""

    def __init__(self, motion_limit_mm: float) -> None:
        self._motion_limit_mm = motion_limit_mm
        self._series = ColumnDataSource({name: [] for name in COLUMNS})
        self._course = ColumnDataSource({"volume": [], "percent": []})
        self._volumes = Range1d(start=0, end=1)
        self._ranges: dict[str, Range1d] = {}

        def chart(name: str, title: str, *lines: tuple[str, str, str], **options: Any) -> Any:
            source = self._course if name == "region" else self._series
            self._ranges[name] = y_range = Range1d(start=1, end=2)
            return charts.chart(name, title, source, lines, x_range=self._volumes, y_range=y_range, **options)

        self._latency = chart("latency", "Latency (ms)", ("latency_ms", "", BLUE), y_axis_type="log")
        self._latency.yaxis.formatter = PrintfTickFormatter(format="%g")
        axes = zip(MOTION, (RED, GREEN, BLUE, ORANGE, VIOLET, YELLOW), strict=True)
        motion = chart("motion", "Head motion (mm, °)", *((name, name, colour) for name, colour in axes))
        fd = chart("fd", "Framewise displacement (mm)", ("fd_mm", "", ORANGE))
        signals = (("signal", "signal", BLUE), ("dvars", "DVARS", VIOLET))
        signal = chart("signal", "Global signal and DVARS (%)", *signals)
        self._drift = chart("drift", "Frequency drift (Hz)", ("drift_hz", "", YELLOW))
        self._region = chart("region", "", ("percent", "", GREEN))
        dashed = {"dimension": "width", "line_color": RED, "line_dash": "dashed"}
        self._deadline, limit = Span(**dashed), Span(**dashed)
        limit.location = motion_limit_mm
        self._latency.add_layout(self._deadline)
        fd.add_layout(limit)
        for plot in (self._latency, motion, fd):
            plot.xaxis.visible = False
        self.plots = [self._latency, motion, fd, signal, self._drift, self._region]

    def draw(self, run: Run | None, measures: Measures | None) -> None:
        """Show a run so far, or nothing."""
        series = measures.series if measures else {name: np.empty(0) for name in COLUMNS}
        self._series.data = dict(series)
        first, latest = series["volume"][[0, -1]] if measures else (0, 0)
        declared = min((run and run.repetitions) or 0, _MOST_VOLUMES)
        self._volumes.update(start=first, end=max(latest, declared - 1, first + 1))
        period_ms = 1e3 * ((run and run.repetition_time_s) or 0)
        self._deadline.update(location=period_ms or 1, visible=bool(period_ms))
        self._latency.title.text = (
            f"Latency (ms) against TR, {period_ms:g} ms" if period_ms else "Latency (ms)"
        )
        fastest, slowest = np.nanmin([*series["latency_ms"], 2]), np.nanmax([*series["latency_ms"], 10])
        self._ranges["latency"].update(start=max(fastest, 0.1) / 2, end=3 * max(period_ms, slowest))
        self._fit("motion", np.concatenate([series[name] for name in MOTION]), 0.3, legend=True)
        self._fit("signal", np.concatenate([series["signal"], series["dvars"]]), 0.5, legend=True)
        self._fit("drift", series["drift_hz"], 1)
        untracked = measures and np.isnan(series["drift_hz"]).all()
        self._drift.title.text = "Frequency drift: not tracked" if untracked else "Frequency drift (Hz)"
        self._ranges["fd"].update(start=0, end=1.3 * np.nanmax([*series["fd_mm"], self._motion_limit_mm]))

    def draw_region(self, measures: Measures | None, region: Region | None) -> None:
        """Show a region's mean, in percent of its first few volumes'."""
        if not (measures and measures.kept and region):
            self._region.title.text = "Click on a slice to see its time course"
            self._course.data = {"volume": [], "percent": []}
            self._fit("region", np.empty(0), 0.5)
            return
        means = np.array([region.mean(volume) for _, volume in measures.kept])
        percent = 100 * (means / (means[:_BASELINE].mean() or np.nan) - 1)
        self._course.data = {"volume": np.array([number for number, _ in measures.kept]), "percent": percent}
        self._fit("region", percent, 0.5)
        place = ", ".join(f"{mm:.0f}" for mm in apply_affine(measures.affine, region.voxel))
        self._region.title.text = f"{region.kind} (%), RAS ({place})"

    def _fit(self, name: str, values: Real, least: float, *, legend: bool = False) -> None:
        """Set a range that is wide enough for noise to look like noise."""
        low, high = np.nanmin([*values, -least]), np.nanmax([*values, least])
        headroom = 0.4 if legend else 0.08
        self._ranges[name].update(start=low - 0.08 * (high - low), end=high + headroom * (high - low))
