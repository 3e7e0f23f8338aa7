"""Feeding a scanner's export folder to the service, one series at a time."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from rtcorr.fieldmaps.scanner_images import holds_map
from rtcorr.formats.images.arrivals import Arrival, Arrivals
from rtcorr.formats.images.as_readouts import Encoder, header_of
from rtcorr.formats.images.planes import Plane, Series
from rtcorr.formats.images.reading import read_files
from rtcorr.pipeline.setup import once
from rtcorr.runtime.errors import InputError, StreamError, printable
from rtcorr.stream.sender import Sender
from rtcorr.workflows.scans import finite
from rtcorr.workflows.sending import Sending, is_epi

_LOOK_S = 0.002
_SLICES_AT_ONCE = 16
# A file is waited for this long, or for a TR if that is longer, once later ones have come.
_LATE_S = 2.0
# A series that stops short of its planned volumes is over after this long, or after five TR.
_OVER_S = 10.0


class _Stream:
    """An EPI series, of which each volume is sent when it is whole and those before it have gone."""

    def __init__(self, series: Series, sending: Sending) -> None:
        self.series, self._sending, self._warn = series, sending, once(sending.warn)
        self.heard_s = time.monotonic()
        period_s = float(series.sidecar.get("RepetitionTime") or 0)
        self.late_s, self._over_s = max(_LATE_S, period_s), max(_OVER_S, 5 * period_s)
        self._encode, self._exit = Encoder(), ExitStack()
        self._sender: Sender | None = None
        self._run = ""
        # By volume and echo: the slices that have come, and those that wait, with the time of the first.
        self._seen = defaultdict[tuple[int, int], set[int]](set)
        self._waiting: dict[tuple[int, int], tuple[float, list[Plane]]] = {}
        self._due = defaultdict[int, int](int)  # By echo.
        self._whole = 0

    def add(self, planes: list[Plane]) -> None:
        self.heard_s = time.monotonic()
        for plane in planes:
            seen = self._seen[key := (plane.volume, plane.echo)]
            if plane.part == "magnitude" and plane.slice not in seen:
                seen.add(plane.slice)
                self._whole += len(seen) == self.series.slices
                self._waiting.setdefault(key, (self.heard_s, []))[1].append(plane)

    def send(self, *, everything: bool = False) -> None:
        """Send what is due."""
        for key in sorted(self._waiting):
            (volume, echo), (since_s, planes) = key, self._waiting[key]
            overtaken = [
                at_s for (later, own), (at_s, _) in self._waiting.items() if own == echo and later > volume
            ]
            whole = len(self._seen[key]) == self.series.slices
            since_s = min([*overtaken, since_s] if whole else overtaken, default=time.monotonic())
            ready = volume < self._due[echo] or (whole and volume == self._due[echo])
            if ready or everything or time.monotonic() - since_s > self.late_s:
                self._due[echo] = max(self._due[echo], volume + 1)
                del self._waiting[key]
                self._send(sorted(planes, key=lambda plane: plane.slice))
        if self._sender:
            self._sender.wait(0)

    def _send(self, planes: list[Plane]) -> None:
        if self._sender is None:
            header = header_of(self.series, planes[0].affine)
            self._sender = self._exit.enter_context(self._sending.connect())
            self._run = self._sender.start(header)
        # In parts, so that the service can start on the first while the others are packed.
        for start in range(0, len(planes), _SLICES_AT_ONCE):
            part = planes[start : start + _SLICES_AT_ONCE]
            self._sender.send(
                [r for plane in part for r in self._encode(plane, finite(plane.pixels, self._warn))]
            )

    @property
    def started(self) -> bool:
        return self._sender is not None

    @property
    def over(self) -> bool:
        silent_s = time.monotonic() - self.heard_s
        # Headers may be wrong about the number, so even the last volume gets time for a successor.
        return silent_s > (2 * self.late_s if self.complete else self._over_s)

    @property
    def complete(self) -> bool:
        """Whether just the planned volumes have come."""
        return self._whole == (self.series.volumes or 0) * len(self._due) > 0

    def finish(self) -> str:
        with self._exit:
            self.send(everything=True)
        volumes = len({volume for volume, _ in self._seen})
        run = printable(self._run)
        return f"Sent {volumes} volumes of series {self.series.number}, all acknowledged, as run {run}"

    def abort(self, error: BaseException) -> None:
        self._exit.__exit__(type(error), error, None)


class Follower:
    """`tell` gets a line for each run, and `fail` why one has failed."""

    def __init__(
        self, folder: Path, sending: Sending, tell: Callable[[str], None], fail: Callable[[str], None]
    ) -> None:
        self._arrivals, self._sending, self._tell, self._fail = (
            Arrivals(folder, sending.warn),
            sending,
            tell,
            fail,
        )
        self._streams: dict[str, _Stream] = {}
        # The files of series that can be judged only when all are there, such as a field map's.
        self._gathered: dict[str, list[Path]] = {}
        self._gathered_s: float | None = None
        self._over: dict[str, str | None] = {}

    def run(self) -> None:
        """Follow the folder until interrupted. A run that is on then is marked as cut short."""
        try:
            while True:
                start_s = time.monotonic()
                arrivals = self._arrivals.look()
                # A large folder, or a slow share, is given as much rest as work.
                rest_s = 0 if arrivals else max(_LOOK_S, time.monotonic() - start_s)
                for arrival in arrivals:
                    self._take(arrival)
                self._advance()
                time.sleep(rest_s)
        except BaseException as error:
            for stream in self._streams.values():
                stream.abort(error)
            raise

    def _take(self, arrival: Arrival) -> None:
        series, key = arrival.series, arrival.series.key
        if series.number is None and arrival.planes[0].volume == 0:  # Philips' folder is used again.
            self._over.pop(key, None)
        if key in self._over:
            if text := self._over[key]:
                self._sending.warn(text)
            self._over[key] = None
        elif key in self._streams:
            self._streams[key].add(arrival.planes)
        elif is_epi(series) and ("magnitude" not in series.parts or (self._streams and _is_derived(series))):
            pass  # Phases, and the scanner's own realigned copy.
        elif is_epi(series) and series.slices:
            self._streams[key] = _Stream(series, self._sending)
            self._streams[key].add(arrival.planes)
        else:
            self._gathered.setdefault(key, []).append(arrival.path)
            if self._gathered_s or holds_map(series) or is_epi(series):
                self._gathered_s = time.monotonic()

    def _advance(self) -> None:
        """Work on the oldest series. A later one waits only while late files of that may come."""
        now_s, stream = time.monotonic(), next(iter(self._streams.values()), None)
        try:
            if stream and (stream.started or not self._gathered_s):
                stream.send()
                followed = len(self._streams) > 1 or self._gathered_s
                if stream.over or (followed and (stream.complete or now_s - stream.heard_s > stream.late_s)):
                    self._tell(stream.finish())
                    self._close(stream, "came after its run had ended; correct the folder offline to have it")
            elif self._gathered_s and now_s - self._gathered_s > _LATE_S:
                stream = None
                self._send_gathered()
        except (InputError, StreamError) as error:
            self._fail(f"series {stream.series.number}: {error}" if stream else str(error))
            if stream:
                stream.abort(error)
                self._close(stream, None)

    def _close(self, stream: _Stream, late: str | None) -> None:
        del self._streams[key := stream.series.key]
        self._over[key] = late and f"a file of series {stream.series.number} {late}"

    def _send_gathered(self) -> None:
        gathered, self._gathered, self._gathered_s = self._gathered, {}, None
        found = read_files((path for paths in gathered.values() for path in paths), self._sending.warn)
        try:
            for line in self._sending.series(found):
                self._tell(line)
        except InputError:  # Its missing files may yet come.
            self._gathered = gathered
            raise
        self._over |= dict.fromkeys(gathered)


def _is_derived(series: Series) -> bool:
    return bool({"DERIVED", "MOCO"} & set(series.sidecar.get("ImageType", ())))
