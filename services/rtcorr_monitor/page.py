"""One open page. It only reads the board, and what is clicked on it stays with it."""

import time
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from bokeh import palettes
from bokeh.document import Document
from bokeh.events import ConnectionLost, Tap
from bokeh.models import ColumnDataSource, CustomJS, Div, PrintfTickFormatter, RadioButtonGroup, Range1d, Span
from nibabel.affines import apply_affine
from nibabel.orientations import aff2axcodes

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image
from rtcorr_monitor import charts
from rtcorr_monitor.analysis import COLUMNS, MOTION, Measures
from rtcorr_monitor.board import Board, View
from rtcorr_monitor.charts import BLUE, GREEN, ORANGE, RED, VIOLET, YELLOW
from rtcorr_monitor.display import Sheet, upright
from rtcorr_monitor.status import Status, assess

_REFRESH_MS = 250
_BAND_HZ = 10
_BASELINE = 8
_DIVERGING = palettes.interp_palette(palettes.RdBu11, 255)
_BANDS = palettes.Category20_20

_FILES = files("rtcorr_monitor")
_TEXTS = {name: (_FILES / name).read_text("utf-8") for name in ("page.html", "status.html", "status.css")}
_JINJA = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
_STATUS = _JINJA.from_string(_TEXTS["status.html"])
_GONE = Status(
    "disconnected", "The dashboard has stopped", (), ("This page will load again when it is back.",)
)
# A page that has lost its server must not go on saying "live".
_ON_LOSS = """
status.text = text
setInterval(() => fetch("/healthz").then(reply => reply.ok && location.reload(), () => {}), 2000)
"""


def _markup(status: Status) -> str:
    return _STATUS.render(status=status, printable=printable)


class Page:
    """Builds a document, and keeps it up to date."""

    def __init__(self, board: Board, document: Any) -> None:
        self._board = board
        self._shown: tuple[View, Image | None] = (View(), None)
        self._sheet: Sheet | None = None
        self._clicked: tuple[int, int, int] | None = None
        self._status = Div(name="status", disable_math=True, sizing_mode="stretch_width", margin=0)
        self._status.stylesheets = [_TEXTS["status.css"]]
        self._mode = RadioButtonGroup(name="mode", labels=["Image", "tSNR"], active=0, margin=0)
        self._mode.stylesheets = [_TEXTS["status.css"]]
        self._mode.on_change("active", lambda attr, old, new: self._draw_volume())
        for root in (self._status, self._mode, *self._pictures(), *self._charts()):
            document.add_root(root)
        document.title, document.template = "rtcorr", _TEXTS["page.html"]
        document.config.update(reconnect_session=False, notify_connection_status=False)
        on_loss = CustomJS(args={"status": self._status, "text": _markup(_GONE)}, code=_ON_LOSS)
        document.js_on_event(ConnectionLost, on_loss)
        self._document: Document = document
        self.refresh()
        document.add_periodic_callback(self.refresh, _REFRESH_MS)

    def _pictures(self) -> list[Any]:
        self._mosaic = charts.picture("mosaic", "Slices")
        self._grey, self._grey_colours = charts.layer(self._mosaic, palettes.Greys256)
        self._active = charts.layer(self._mosaic, palettes.interp_palette(("#ff3d00", "#ffee00"), 64))[0]
        self._box = ColumnDataSource({"x": [], "y": [], "width": [], "height": []})
        outline = {"fill_color": None, "color": GREEN, "line_width": 2}
        self._mosaic.rect("x", "y", "width", "height", source=self._box, **outline)
        self._mosaic.on_event(Tap, self._click)
        titles = {"before": "Uncorrected", "after": "Corrected", "field": "Field map", "levels": "Levels"}
        self._panels = [charts.picture(name, title) for name, title in titles.items()]
        colours = (palettes.Greys256, palettes.Greys256, _DIVERGING, _BANDS)
        self._layers = [charts.layer(*pair)[0] for pair in zip(self._panels, colours, strict=True)]
        return [self._mosaic, *self._panels]

    def _charts(self) -> list[Any]:
        self._series = ColumnDataSource({name: [] for name in COLUMNS})
        self._course = ColumnDataSource({"volume": [], "percent": []})
        self._volumes = Range1d(start=1, end=2)
        self._ranges: dict[str, Range1d] = {}

        def chart(name: str, title: str, *lines: tuple[str, str, str], **options: Any) -> Any:
            source = self._course if name == "region" else self._series
            self._ranges[name] = y_range = Range1d(start=0, end=1)
            return charts.chart(name, title, source, lines, x_range=self._volumes, y_range=y_range, **options)

        self._latency = chart("latency", "Latency (ms)", ("latency_ms", "", BLUE), y_axis_type="log")
        self._latency.yaxis.formatter = PrintfTickFormatter(format="%g")
        self._ranges["latency"].update(start=1, end=1e4)
        axes = zip(MOTION, (RED, GREEN, BLUE, ORANGE, VIOLET, YELLOW), strict=True)
        motion = chart("motion", "Head motion (mm, °)", *((name, name, colour) for name, colour in axes))
        fd = chart("fd", "Framewise displacement (mm)", ("fd_mm", "", ORANGE))
        signals = (("signal", "signal", BLUE), ("dvars", "DVARS", VIOLET))
        signal = chart("signal", "Global signal and DVARS (%)", *signals)
        self._drift = chart("drift", "Frequency drift (Hz)", ("drift_hz", "", YELLOW))
        self._region = chart("region", "", ("percent", "", GREEN))
        dashed = {"dimension": "width", "line_color": RED, "line_dash": "dashed"}
        self._deadline, limit = Span(**dashed), Span(**dashed)
        limit.location = self._board.options.motion_limit_mm
        self._latency.add_layout(self._deadline)
        fd.add_layout(limit)
        for plot in (self._latency, motion, fd):
            plot.xaxis.visible = False
        self._draw_region(None)
        return [self._latency, motion, fd, signal, self._drift, self._region]

    def refresh(self) -> None:
        """Show what has changed."""
        board = self._board
        view, preview = board.view, board.preview
        if preview and not (view.run and preview.run == view.run.id):
            preview = None
        (old_view, old_preview), self._shown = self._shown, (view, preview)
        self._document.hold("combine")
        try:
            status = assess(view, board.silent_s, time.monotonic(), board.options.motion_limit_mm)
            self._status.text = _markup(status)
            if view.measures is not old_view.measures:
                self._draw_volume()
                self._draw_series(view)
            if preview is not old_preview:
                self._draw_preview(preview)
        finally:
            self._document.unhold()

    def _click(self, event: Any) -> None:
        if self._sheet and np.isfinite([event.x, event.y]).all():
            self._clicked = self._sheet.voxel(event.x, event.y)
            self._draw_region(self._shown[0].measures)

    def _draw_volume(self) -> None:
        if (measures := self._shown[0].measures) is None:
            self._grey.data, self._active.data = charts.no_image(), charts.no_image()
            self._draw_region(None)
            return
        sheet = Sheet.of(measures.volume.shape, measures.affine)
        self._clicked, self._sheet = self._clicked if sheet == self._sheet else None, sheet
        title, t = f"Volume {measures.number}", measures.activation
        if self._mode.active and measures.tsnr is not None:
            high = float(np.percentile(measures.tsnr[measures.mask], 99))
            self._grey.data = sheet.glyph(measures.tsnr, 0, high)
            self._grey_colours.palette = palettes.Magma256
            title, t = f"tSNR, 0 to {high:.0f}", None
        else:
            self._grey.data = sheet.glyph(measures.volume, 0, measures.white)
            self._grey_colours.palette = palettes.Greys256
        if t is not None and t.any():
            self._active.data = sheet.glyph(np.where(t > 0, t, np.nan), 0, t.max())
            title += f", activation up to t = {t.max():.0f}"
        else:
            self._active.data = charts.no_image()
        right, down, _ = aff2axcodes(measures.affine)
        self._mosaic.title.text = f"{title}   ({right} →, {down} ↓)"
        self._draw_region(measures)

    def _draw_region(self, measures: Measures | None) -> None:
        """Draw the mean of 3 × 3 voxels, round the click or else the peak of activation."""
        voxel, kind = self._clicked, "Clicked region"
        if measures and not voxel and (t := measures.activation) is not None and t.any():
            i, j, k = map(int, np.unravel_index(t.argmax(), t.shape))
            voxel, kind = (i, j, k), "Peak activation"
        if not (measures and measures.kept and voxel and self._sheet):
            self._region.title.text = "Click on a slice to see its time course"
            self._course.data = {"volume": [], "percent": []}
            self._box.data = {name: [] for name in self._box.data}
            return
        i, j, k = voxel
        region = np.s_[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2, k]
        means = np.array([volume[region].mean() for _, volume in measures.kept])
        percent = 100 * (means / (means[:_BASELINE].mean() or np.nan) - 1)
        self._course.data = {"volume": np.array([number for number, _ in measures.kept]), "percent": percent}
        self._fit("region", percent, 0.5)
        (x, y), (dx, dy) = self._sheet.point(voxel), self._sheet.spacing_mm
        self._box.data = {"x": [x], "y": [y], "width": [3 * dx], "height": [3 * dy]}
        place = ", ".join(f"{mm:.0f}" for mm in apply_affine(measures.affine, voxel))
        self._region.title.text = f"{kind} (%), RAS ({place})"

    def _draw_series(self, view: View) -> None:
        if not (view.measures and view.run):
            self._series.data = {name: [] for name in COLUMNS}
            return
        self._series.data = dict(series := view.measures.series)
        last = max(view.measures.number, min(view.run.repetitions or 0, 3000), 2)
        self._volumes.update(start=series["volume"][0], end=max(last, series["volume"][0] + 1))
        period_ms = 1e3 * (view.run.repetition_time_s or 0)
        self._deadline.update(location=period_ms, visible=bool(period_ms))
        self._latency.title.text = "Latency (ms)" + f" against TR, {period_ms:g} ms" * bool(period_ms)
        fastest, slowest = np.clip([series["latency_ms"].min(), series["latency_ms"].max()], 0.1, None)
        self._ranges["latency"].update(start=min(1, fastest / 2), end=3 * max(period_ms, slowest))
        self._fit("motion", np.concatenate([series[name] for name in MOTION]), 0.3, legend=True)
        self._fit("signal", np.concatenate([series["signal"], series["dvars"]]), 0.5, legend=True)
        self._fit("drift", series["drift_hz"], 1)
        tracked = np.isfinite(series["drift_hz"]).any()
        self._drift.title.text = "Frequency drift (Hz)" if tracked else "Frequency drift: not tracked"
        self._ranges["fd"].end = 1.3 * np.nanmax([*series["fd_mm"], self._board.options.motion_limit_mm])

    def _fit(self, name: str, values: Real, least: float, *, legend: bool = False) -> None:
        """Set a range that is wide enough for noise to look like noise."""
        low, high = np.nanmin([*values, -least]), np.nanmax([*values, least])
        headroom = 0.4 if legend else 0.08
        self._ranges[name].update(start=low - 0.08 * (high - low), end=high + headroom * (high - low))

    def _draw_preview(self, preview: Image | None) -> None:
        if preview is None:
            for source in self._layers:
                source.data = charts.no_image()
            return
        layers, affine = upright(preview.data, preview.affine)
        before, after, field_hz, levels_hz = np.split(layers, 4, -1)
        sheet, white = Sheet.of(before.shape, affine), float(np.percentile(after, 99.7))
        reach_hz = float(np.nanmax(np.abs([*field_hz.ravel(), 1])))
        if preview.method == "segmented":
            bands = np.unique(levels_hz, return_inverse=True)[1].reshape(levels_hz.shape)
            title = f"{preview.levels} levels"
        else:  # A smooth basis has no masks, so contours show how fast the field changes.
            bands = levels_hz // _BAND_HZ
            terms = f"{preview.levels} terms, " if preview.levels else ""
            title = f"{terms}{_BAND_HZ} Hz bands"
        bands = np.where(np.isnan(levels_hz), np.nan, bands % len(_BANDS))
        self._layers[0].data = sheet.glyph(before, 0, white)
        self._layers[1].data = sheet.glyph(after, 0, white)
        self._layers[2].data = sheet.glyph(field_hz, -reach_hz, reach_hz)
        self._layers[3].data = sheet.glyph(bands, -0.5, len(_BANDS) - 0.5)
        mapped = preview.method != "none"
        self._panels[1].title.text = "Corrected" if mapped else "Not corrected"
        self._panels[2].title.text = f"Field map, ±{reach_hz:.0f} Hz" if mapped else "No field map"
        self._panels[3].title.text = title if mapped else "No levels"
