"""One open page. It only reads the board, and what is clicked on it stays with it."""

import time
from importlib.resources import files
from typing import Any

import jinja2
from bokeh.document import Document
from bokeh.events import ConnectionLost
from bokeh.models import ColumnDataSource, CustomJS, Div

from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image
from rtcorr_monitor import examination
from rtcorr_monitor.board import Board
from rtcorr_monitor.correction import Correction
from rtcorr_monitor.courses import Courses
from rtcorr_monitor.history import View
from rtcorr_monitor.slices import Slices
from rtcorr_monitor.status import assess

_REFRESH_MS = 250

_FILES = files("rtcorr_monitor")
_TEXTS = {name: (_FILES / name).read_text("utf-8") for name in ("page.html", "status.html", "status.css")}
_JINJA = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
_MACROS: Any = _JINJA.from_string(_TEXTS["status.html"], {"printable": printable}).module


class Page:
    """Builds a document, and keeps it up to date."""

    def __init__(self, board: Board, document: Any) -> None:
        self._board = board
        self._shown: tuple[View, Image | None] | None = None
        self._courses, self._correction = Courses(board.options.motion_limit_mm), Correction()
        self._slices = Slices(self._courses.draw_region)
        self._texts = {
            name: Div(name=name, disable_math=True, sizing_mode="stretch_width", margin=0)
            for name in ("status", "warnings", "examination", "earlier")
        }
        # The page's own script watches this change, to tell when the server hangs.
        self._pulse = ColumnDataSource(name="pulse")
        styled = [*self._texts.values(), self._slices.mode]
        for widget in styled:
            widget.stylesheets = [_TEXTS["status.css"]]
        plots = [self._slices.mosaic, *self._correction.panels, *self._courses.plots]
        for root in (*styled, *plots, self._pulse):
            document.add_root(root)
        document.title, document.template = "rtcorr", _TEXTS["page.html"]
        document.config.update(reconnect_session=False, notify_connection_status=False)
        document.js_on_event(ConnectionLost, CustomJS(code="window.serverLost()"))
        self._document: Document = document
        self.refresh()
        document.add_periodic_callback(self.refresh, _REFRESH_MS)

    def refresh(self) -> None:
        """Show what has changed."""
        view, now_s = self._board.view, time.monotonic()
        preview = self._board.previews.get(view.pictured.id) if view.pictured else None
        self._document.hold("combine")
        try:
            self._write(view, now_s)
            old = self._shown
            if not old or view.measures is not old[0].measures or view.pictured is not old[0].pictured:
                self._slices.draw(view.measures)
                self._courses.draw(view.pictured, view.measures)
            if not old or preview is not old[1]:
                self._correction.draw(preview)
            self._shown, self._pulse.tags = (view, preview), [int(now_s)]
        finally:
            self._document.unhold()

    def _write(self, view: View, now_s: float) -> None:
        board = self._board
        status = assess(view, board.silent_s, now_s, board.options.motion_limit_mm)
        facts = examination.facts(view, board.task, now_s)
        scans = examination.scans(view, status.state)
        earlier = view.measures and view.pictured is not view.run
        markup = {
            "status": _MACROS.status_line(status),
            "warnings": _MACROS.warnings(status.warnings),
            "examination": _MACROS.examination(facts, scans),
            "earlier": _MACROS.earlier(view.pictured) if earlier else "",
        }
        for name, text in markup.items():
            self._texts[name].text = str(text)
