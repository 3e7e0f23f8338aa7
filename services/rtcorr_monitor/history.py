"""Following an examination's scans, to decide which one the status is about and which one is pictured.

Scans are ordered as they are heard of, and delays run on the monotonic clock, since a wall clock may step.
"""

from dataclasses import dataclass

from rtcorr.scan.image import Image, Run
from rtcorr.scan.roles import Role
from rtcorr.stream.succession import is_imageless
from rtcorr_monitor.analysis import Analysis, Measures
from rtcorr_monitor.events import Task

_KEPT_SCANS = 200
# Each analysis holds many volumes: those of the pictured run, and of the latest others that are still open.
_OPEN_ANALYSES = 2
_LEAST_PAUSE_S = 5.0


@dataclass(frozen=True, slots=True, eq=False)
class View:
    """What the pages show. Its times are monotonic."""

    run: Run | None = None
    """The scan that is on, or else the last one."""
    measures: Measures | None = None
    """Of the pictured run."""
    news_s: float = 0.0
    """When `run` started, or gave its latest volume."""
    pictured: Run | None = None
    """The examination's latest functional run; before there is one, its latest scan with images."""
    scans: tuple[Run, ...] = ()
    """The examination's, oldest first."""
    mapped: Run | None = None
    """The latest scan that made or used the field map that is in use."""
    map_s: float | None = None
    """When that map was scanned, or its file written."""
    behind_s: float = 0.0
    """For how long volumes have been waiting for the dashboard."""
    fault: str | None = None
    """What has gone wrong with the dashboard itself."""


@dataclass(slots=True, eq=False)
class _Scan:
    run: Run
    news_s: float
    turn: int
    """Rises with each scan that takes the screen."""
    analysis: Analysis | None = None
    measures: Measures | None = None

    @property
    def functional(self) -> bool:
        """A service that tells no roles calls even its noise measurements functional."""
        return self.run.role == Role.FUNCTIONAL and bool(self.measures or not self._gave_nothing)

    @property
    def _gave_nothing(self) -> bool:
        return self.analysis is None and is_imageless(self.run)

    def is_busy(self, now_s: float) -> bool:
        """Return whether it is a functional run whose volumes are coming."""
        patience_s = max(3 * (self.run.repetition_time_s or 0), _LEAST_PAUSE_S)
        coming = self.run.state == "running" and now_s - self.news_s < patience_s
        return bool(self.functional and self.measures and coming)


class History:
    """Takes a subscriber's descriptions and volumes, from one thread."""

    def __init__(self, task: Task | None) -> None:
        self._task = task
        self._scans: dict[str, _Scan] = {}

    def take(self, event: Image | Run, now_s: float) -> View:
        """Return the view after an event that came at a monotonic time."""
        current = max(self._scans.values(), key=lambda scan: scan.turn, default=None)
        next_turn = current.turn + 1 if current else 1
        scan = self._scans.get(event.id if isinstance(event, Run) else event.run)
        if scan and scan.run.state == "ended":  # A subscriber forgets old runs, and may be sent them again.
            return self._view()
        if isinstance(event, Run):
            self._describe(event, now_s, current, next_turn)
        elif scan:
            scan.analysis = scan.analysis or Analysis(scan.run.repetition_time_s, self._task)
            if measures := scan.analysis.add(event):
                scan.measures, scan.news_s = measures, now_s
                # An older run takes the screen back if it goes on after the newer one.
                if current and scan is not current and scan.functional and not current.is_busy(now_s):
                    scan.turn = next_turn
        return self._view() if self._scans else View()

    def _describe(self, run: Run, now_s: float, current: _Scan | None, next_turn: int) -> None:
        if run.id not in self._scans:
            # News of an old scan may come late: when it is given up, or after a restart of the service.
            old = current and run.state != "running" and run.started_s < current.run.started_s
            aside = current and current.is_busy(now_s) and run.role != Role.FUNCTIONAL
            stale = old and current and (run.state == "interrupted" or current.run.state == "running")
            self._scans[run.id] = _Scan(run, now_s, 0 if aside or stale else next_turn)
        self._scans[run.id].run = run
        if len(self._scans) > _KEPT_SCANS:
            del self._scans[next(iter(self._scans))]

    def _view(self) -> View:
        latest_first = sorted(self._scans.values(), key=lambda scan: scan.turn)[::-1]
        current = latest_first[0]
        own = [scan for scan in latest_first if scan.run.examination == current.run.examination]
        choices = [scan for scan in own if scan.functional] + [scan for scan in own if scan.measures]
        # A run may yet turn out to be a noise or mapping scan, and then the one before is pictured again.
        settled = choices and choices[0].measures and choices[0].measures.number > 0
        running = [scan for scan in latest_first if scan.run.state == "running"]
        needed = choices[: 1 if settled else 2] + running[:_OPEN_ANALYSES]
        for scan in latest_first:
            if scan.measures and scan not in needed:
                scan.measures, scan.analysis = None, Analysis(scan.run.repetition_time_s, self._task)
        runs = tuple(s.run for s in self._scans.values() if s.run.examination == current.run.examination)
        return View(
            run=current.run,
            measures=choices[0].measures if choices else None,
            news_s=current.news_s,
            pictured=choices[0].run if choices else None,
            scans=runs,
            mapped=_latest_with_map(runs),
        )


def _latest_with_map(runs: tuple[Run, ...]) -> Run | None:
    """Return the latest run that names a map, unless a functional run has gone without one since."""
    for run in reversed(runs):
        if run.map_source:
            return run
        if run.role == Role.FUNCTIONAL and (run.state != "running" or run.warnings or run.error):
            return None
    return None
