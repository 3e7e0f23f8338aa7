"""The state that all open pages show, kept up to date by two subscribers."""

import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from rtcorr.cli.common import warn
from rtcorr.runtime.errors import StreamError
from rtcorr.scan.image import Image, Run
from rtcorr.stream import wire
from rtcorr.stream.subscriber import DashboardSubscriber
from rtcorr_monitor.events import read_task
from rtcorr_monitor.history import History, View
from rtcorr_monitor.options import MonitorOptions

_KEPT_PREVIEWS = 16
_STOP_S = 2.0


class Board:
    """Its attributes are replaced whole, so any thread may read them. It listens while it is entered."""

    def __init__(self, options: MonitorOptions) -> None:
        self.options = options
        self.task = read_task(options.events) if options.events else None
        self._volumes = DashboardSubscriber(options.source, by="volume", key=options.key)
        self._previews = DashboardSubscriber(options.source, by=wire.PREVIEW, key=options.key)  # type: ignore[arg-type]
        self._history = History(self.task)
        self._map = (0.0, 0.0)
        self.view = View()
        self.previews: dict[str, Image] = {}
        """The latest of each recent run."""

    def __enter__(self) -> Self:
        jobs = ((self._volumes, self._take_volume), (self._previews, self._take_preview))
        self._threads = [threading.Thread(target=self._listen, args=job, daemon=True) for job in jobs]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._volumes.stopping = self._previews.stopping = True
        for thread in self._threads:
            thread.join(_STOP_S)

    @property
    def silent_s(self) -> float:
        """For how long the service has not been heard."""
        return min(self._volumes.silent_s, self._previews.silent_s)

    def _listen(self, subscriber: DashboardSubscriber, take: Callable[[Image | Run], None]) -> None:
        while True:
            try:
                for event in subscriber.events():
                    take(event)
            except EOFError:
                subscriber.close()
                return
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
            pictured = self.view.pictured
            kept = {*list(self.previews)[-_KEPT_PREVIEWS:], pictured and pictured.id}
            recent = {run: old for run, old in self.previews.items() if run in kept}
            self.previews = recent | {event.run: event}

    def _take_volume(self, event: Image | Run) -> None:
        view = self._history.take(event, time.monotonic())
        # A fault is over once a further volume has been measured, or another scan has begun.
        fault = self.view.fault if view.news_s == self.view.news_s else None
        self.view = replace(view, map_s=self._map_time_s(view), behind_s=self._volumes.behind_s, fault=fault)

    def _map_time_s(self, view: View) -> float | None:
        """Return the map's monotonic time. It is worked out once, so a clock may step afterwards."""
        unix_s, service_s = view.mapped and view.mapped.map_s, self._volumes.service_s
        if not (unix_s and service_s):
            return None
        if unix_s != self._map[0]:
            self._map = (unix_s, time.monotonic() - max(service_s - unix_s, 0))
        return self._map[1]
