"""The state that all open pages show, kept up to date by two subscribers."""

import math
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace

from rtcorr.cli.common import warn
from rtcorr.runtime.errors import StreamError
from rtcorr.scan.image import Image, Run
from rtcorr.stream import wire
from rtcorr.stream.subscriber import DashboardSubscriber
from rtcorr_monitor.analysis import Analysis, Measures
from rtcorr_monitor.options import MonitorOptions
from rtcorr_monitor.regression import read_task


@dataclass(frozen=True, slots=True, eq=False)
class View:
    """The newest run."""

    run: Run | None = None
    measures: Measures | None = None
    news_s: float = 0.0
    """The monotonic time of its start or its latest volume."""
    behind_s: float = 0.0
    """How much longer that volume took to get here than the run's fastest."""
    fault: str | None = None
    """What has gone wrong with the dashboard itself."""


class Board:
    """Its attributes are replaced whole, so any thread may read them."""

    def __init__(self, options: MonitorOptions) -> None:
        self.options = options
        self._task = read_task(options.events) if options.events else None
        self._volumes = DashboardSubscriber(options.source, by="volume", key=options.key)
        self._previews = DashboardSubscriber(options.source, by=wire.PREVIEW, key=options.key)  # type: ignore[arg-type]
        self._analysis = Analysis(None, None)
        self._runs: dict[str, Run] = {}
        self._transit_s = math.inf
        self.view = View()
        self.preview: Image | None = None

    def start(self) -> None:
        for job in ((self._volumes, self._take_volume), (self._previews, self._take_preview)):
            threading.Thread(target=self._listen, args=job, daemon=True).start()

    @property
    def silent_s(self) -> float:
        """For how long the service has not been heard."""
        return min(self._volumes.silent_s, self._previews.silent_s)

    def _listen(self, subscriber: DashboardSubscriber, take: Callable[[Image | Run], None]) -> None:
        while True:
            try:
                for event in subscriber.events():
                    take(event)
            except StreamError as error:
                self._fail(str(error))
            except Exception as error:  # The page must say so, rather than freeze.
                traceback.print_exc()
                self._fail(f"it failed with {type(error).__name__}; see its terminal")

    def _fail(self, reason: str) -> None:
        if reason != self.view.fault:
            warn(reason)
        self.view = replace(self.view, fault=reason)
        time.sleep(0.2)

    def _take_preview(self, event: Image | Run) -> None:
        if isinstance(event, Image):
            self.preview = event

    def _take_volume(self, event: Image | Run) -> None:
        shown = self.view.run
        if isinstance(event, Run):
            new, self._runs[event.id] = event.id not in self._runs, event
            if new:
                self._show(event)
            elif shown and shown.id == event.id:
                self.view = replace(self.view, run=event)
            return
        # An older run takes the screen back if it goes on after the newer one.
        if shown and shown.id != event.run and shown.state != "running":
            self._show(shown := self._runs[event.run])
        if shown and event.run == shown.id and (measures := self._analysis.add(event)):
            # The two machines' clocks may differ, but by a constant.
            transit_s = time.time() - event.corrected_s
            self._transit_s = min(self._transit_s, transit_s)
            self.view = View(shown, measures, time.monotonic(), transit_s - self._transit_s)

    def _show(self, run: Run) -> None:
        self._analysis, self._transit_s = Analysis(run.repetition_time_s, self._task), math.inf
        self.view = View(run, None, time.monotonic())
