"""Feeding a scanner's export folder to the service, one series at a time."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from rtcorr.fieldmaps.scanner_images import holds_map, is_magnitude_of
from rtcorr.formats.images.arrivals import Arrival, Arrivals
from rtcorr.formats.images.as_readouts import Encoder, header_of
from rtcorr.formats.images.planes import Plane, Series
from rtcorr.formats.images.reading import read_files
from rtcorr.pipeline.setup import once
from rtcorr.runtime.errors import InputError, NoAnswerError, StreamError, printable
from rtcorr.scan.roles import PAIR_VOLUMES
from rtcorr.stream.sender import Sender
from rtcorr.workflows.scans import without_nans
from rtcorr.workflows.sending import Sending
from rtcorr.workflows.sending_series import is_epi, send_series

_LOOK_S = 0.002
_SLICES_AT_ONCE = 16
# A file is waited for this long, or for a TR if that is longer, once later ones have come.
_LATE_S = 2.0
# A series that stops short of its planned volumes is over after this long, or after five TR.
_OVER_S = 10.0
_MOST_GATHERED = 32


def _patience_s(series: Series) -> tuple[float, float]:
    """Return how long a late file is waited for, and after what silence the series is over."""
    period_s = float(series.sidecar.get("RepetitionTime") or 0)
    return max(_LATE_S, period_s), max(_OVER_S, 5 * period_s)


@dataclass(slots=True, eq=False)
class _Gathered:
    """A series that can be judged only when all its files are there, such as a field map."""

    series: Series
    paths: list[Path] = field(default_factory=list)
    heard_s: float = 0.0


class _Stream:
    """An EPI series, of which each volume is sent when it is whole and those before it have gone."""

    def __init__(self, series: Series, sending: Sending) -> None:
        self.series, self._sending, self._warn = series, sending, once(sending.warn)
        self.heard_s = time.monotonic()
        self._late_s, self._over_s = _patience_s(series)
        self._encode, self._exit = Encoder(), ExitStack()
        self._sender: Sender | None = None
        self._run = ""
        # By volume and echo: the slices that have come, and those that wait, with the time of the first.
        self._seen = defaultdict[tuple[int, int], set[int]](set)
        self._waiting: dict[tuple[int, int], tuple[float, list[Plane]]] = {}
        self._due = defaultdict[int, int](int)  # By echo.
        self._whole = 0

    def add(self, arrival: Arrival) -> None:
        self.heard_s = time.monotonic()
        times_s = {**arrival.series.echo_times_s, **self.series.echo_times_s}
        self.series = replace(self.series, echo_times_s=times_s)
        for plane in arrival.planes:
            seen = self._seen[key := (plane.volume, plane.echo)]
            if plane.part == "magnitude" and plane.slice not in seen:
                seen.add(plane.slice)
                self._whole += len(seen) == self.series.slices
                self._waiting.setdefault(key, (self.heard_s, []))[1].append(plane)

    def send(self, looked_s: float) -> None:
        """Send what is due, given when the folder was last looked at."""
        for key in sorted(self._waiting):
            (volume, echo), (since_s, planes) = key, self._waiting[key]
            overtaken = [
                at_s for (later, own), (at_s, _) in self._waiting.items() if own == echo and later > volume
            ]
            whole = len(self._seen[key]) == self.series.slices
            since_s = min([*overtaken, since_s] if whole else overtaken, default=math.inf)
            ready = volume < self._due[echo] or (whole and volume == self._due[echo])
            if ready or looked_s >= since_s + self._late_s:
                self._send(sorted(planes, key=lambda plane: plane.slice))
                self._due[echo] = max(self._due[echo], volume + 1)
                del self._waiting[key]
        if self._sender:
            self._sender.wait(0)

    def _send(self, planes: list[Plane]) -> None:
        if self._sender is None:
            header = header_of(self.series, planes[0].affine)
            with ExitStack() as stack:
                sender = stack.enter_context(self._sending.connect())
                self._run = sender.start(header)
                self._sender, self._exit = sender, stack.pop_all()
        # In parts, so that the service can start on the first while the others are packed.
        for start in range(0, len(planes), _SLICES_AT_ONCE):
            part = planes[start : start + _SLICES_AT_ONCE]
            encoded = (self._encode(plane, without_nans(plane.pixels, self._warn)) for plane in part)
            self._sender.send([readout for readouts in encoded for readout in readouts])

    @property
    def started(self) -> bool:
        return self._sender is not None

    @property
    def volumes(self) -> int:
        return len({volume for volume, _ in self._seen})

    def is_over(self, looked_s: float, *, followed: bool) -> bool:
        """Return whether no more files are expected. It is `followed` once a later series has begun."""
        silent_s = looked_s - self.heard_s
        complete = self._whole == (self.series.volumes or 0) * len(self._due) > 0
        if followed:
            return complete or silent_s > self._late_s
        # Headers may be wrong about the number, so even the last volume gets time for a successor.
        return silent_s > (2 * self._late_s if complete else self._over_s)

    def finish(self) -> str:
        self.send(math.inf)
        self._exit.close()
        run = printable(self._run)
        return f"Sent {self.volumes} volumes of {self.series.label}, all acknowledged, as run {run}"

    def abort(self, error: BaseException) -> None:
        self._exit.__exit__(type(error), error, None)


class Follower:
    """`tell` gets a line for each run, and `fail` why one has failed."""

    def __init__(
        self, folder: Path, sending: Sending, tell: Callable[[str], None], fail: Callable[[str], None]
    ) -> None:
        self._arrivals = Arrivals(folder, sending.warn)
        self._sending, self._tell, self._fail = sending, tell, fail
        # Series go out in the order in which they began, so that each run gets the map from before it.
        self._queue: dict[str, _Stream | _Gathered] = {}
        self._gathered: dict[str, _Gathered] = {}
        # The series that are done with, each with what to say if another of its files comes.
        self._over: dict[str, str | None] = {}
        self._unanswered: object = None

    def run(self) -> None:
        """Follow the folder until interrupted. A run that is on then is marked as cut short."""
        try:
            while True:
                time.sleep(self.step())
        except BaseException as error:
            for item in self._queue.values():
                if isinstance(item, _Stream):
                    item.abort(error)
            raise

    def step(self) -> float:
        """Look at the folder, work on the oldest series, and return how long to rest."""
        # Silence counts only up to the look: while the service keeps us waiting, files come unseen.
        looked_s = time.monotonic()
        arrivals = self._arrivals.look()
        # A large folder, or a slow share, is given as much rest as work.
        rest_s = 0 if arrivals else max(_LOOK_S, time.monotonic() - looked_s)
        for arrival in arrivals:
            self._take(arrival)
        if item := next(iter(self._queue.values()), None):
            try:
                if isinstance(item, _Stream):
                    self._advance_stream(item, looked_s)
                else:
                    self._advance_gathered(item, looked_s)
            except NoAnswerError as error:
                self._outlast(item, error, looked_s)
            except (InputError, StreamError) as error:
                self._give_up(item, error)
        return rest_s

    def _take(self, arrival: Arrival) -> None:
        series, key = arrival.series, arrival.series.key
        if series.number is None and arrival.planes[0].volume == 0:  # Philips' folder is used again.
            self._over.pop(key, None)
        if key in self._over:
            if text := self._over[key]:
                self._sending.warn(text)
            self._over[key] = None
        elif isinstance(stream := self._queue.get(key), _Stream):
            stream.add(arrival)
        elif is_epi(series) and "magnitude" not in series.parts:
            pass
        elif is_epi(series) and _is_derived(series) and self._streams:
            self._over[key] = None  # The scanner's own realigned copy.
        elif is_epi(series) and series.slices:
            self._queue[key] = stream = _Stream(series, self._sending)
            stream.add(arrival)
        else:
            self._gather(arrival)

    @property
    def _streams(self) -> list[_Stream]:
        return [item for item in self._queue.values() if isinstance(item, _Stream)]

    def _gather(self, arrival: Arrival) -> None:
        """Note a file. A map that has failed is tried again with each further file of its scan."""
        series = arrival.series
        own = self._gathered.setdefault(series.key, _Gathered(series))
        own.paths.append(arrival.path)
        if holds_map(series):
            own.series = series
        for one in self._gathered.values():
            if one is own or is_magnitude_of(series, one.series):
                one.heard_s = time.monotonic()
                if holds_map(one.series) or is_epi(one.series):
                    self._queue[one.series.key] = one
        idle = [key for key in self._gathered if key not in self._queue]
        for key in idle[:-_MOST_GATHERED]:
            del self._gathered[key]

    def _advance_stream(self, stream: _Stream, looked_s: float) -> None:
        stream.send(looked_s)
        if stream.is_over(looked_s, followed=len(self._queue) > 1):
            self._tell(stream.finish())
            self._close(stream.series)

    def _advance_gathered(self, item: _Gathered, looked_s: float) -> None:
        late_s, over_s = _patience_s(item.series)
        scanning = is_epi(item.series) and len(self._queue) == 1
        if looked_s - item.heard_s > (over_s if scanning else late_s):
            own = [one for one in self._gathered.values() if is_magnitude_of(one.series, item.series)]
            found = read_files([path for one in (*own, item) for path in one.paths], self._sending.warn)
            for line in send_series(self._sending, found):
                self._tell(line)
            self._close(item.series)

    def _close(self, series: Series) -> None:
        del self._queue[series.key]
        self._gathered.pop(series.key, None)
        late = "came after its run had ended; correct the folder offline to have it"
        self._over[series.key] = f"a file of {series.label} {late}"

    def _give_up(self, item: _Stream | _Gathered, error: Exception) -> None:
        label, key = item.series.label, item.series.key
        self._fail(str(error) if str(error).startswith(label) else f"{label}: {error}")
        del self._queue[key]
        if isinstance(item, _Stream):
            item.abort(error)
            self._over[key] = None

    def _outlast(self, item: _Stream | _Gathered, error: NoAnswerError, looked_s: float) -> None:
        """Keep for an absent service what later runs need, and the run that is still being scanned."""
        for stream in self._streams:
            over = stream.is_over(looked_s, followed=False)
            if stream.started or (over and stream.volumes > PAIR_VOLUMES):
                self._give_up(stream, StreamError(f"{error}. Correct this series offline"))
        if item.series.key in self._queue and item is not self._unanswered:
            self._unanswered = item
            self._sending.warn(f"the service does not answer, so {item.series.label} waits for it")


def _is_derived(series: Series) -> bool:
    return bool({"DERIVED", "MOCO"} & set(series.sidecar.get("ImageType", ())))
