"""Finding the single-band scans of a multiband run, which Siemens' converter leaves without a flag.

They come as the first repetition, one per slice, and the images then start again with that repetition.
So they end where a slice's line comes for the second time. Those read from a ``.dat`` have a flag.
"""

from collections.abc import Iterator
from typing import NamedTuple

from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import GHOST_NAVIGATOR, SINGLE_BAND, TICK_S, Readout
from rtcorr.scan.references import References

# Single-band scans come at least twice as far apart as the slices of an ordinary volume.
_SLOWER = 1.5


class Sorted(NamedTuple):
    """Readouts of one kind that arrived together."""

    readouts: list[Readout]
    received_s: float
    single_band: bool = False


def needs_single_band(factor: int, slices: int) -> InputError:
    """Return the error for a multiband run in which so many slices have a single-band scan."""
    return InputError(
        f"multiband {factor} needs a single-band calibration of every slice ahead of the images, with "
        f"flag 20 or as an extra first repetition, and there is one of {slices} slices; send it, or check "
        "--multiband"
    )


class SingleBandSorter:
    """Sorts a run's image readouts, holding them back only while they could be of either kind.

    Parameters
    ----------
    flagged
        The scans with flag 20, which are either the single-band scans or a reference for GRAPPA.
    """

    def __init__(self, protocol: Protocol, flagged: References) -> None:
        self._protocol, self._flagged = protocol, flagged
        self.multiband = protocol.multiband
        """The factor. If nothing declares it, it is counted before the first image is let through."""
        undeclared = protocol.siemens and protocol.epi and (protocol.declared("slice") or 0) > 1
        self._sorting = self.multiband > 1 or (undeclared and not protocol.images)
        self._held: list[tuple[Readout, float]] = []
        self._bytes = 0
        self._lines: set[tuple[int, ...]] = set()
        self._slices: dict[int, Readout] = {}
        # Once a line has come again: how many of the held readouts came before, and the slices since.
        self._boundary: int | None = None
        self._groups: set[int] = set()

    def add(self, readouts: list[Readout], received_s: float) -> Iterator[Sorted]:
        """Take image readouts and their navigators, and yield those whose kind is now known."""
        for index, readout in enumerate(readouts):
            if not self._sorting:
                yield Sorted(readouts[index:], received_s)
                return
            self._held.append((readout, received_s))
            self._bytes += readout.size
            limits.check("the size of the first repetition in bytes", self._bytes, limits.UNASSEMBLED_BYTES)
            if not readout.flags & GHOST_NAVIGATOR:  # Navigators go with the line that follows them.
                yield from self._sort(readout)

    def finish(self) -> Iterator[Sorted]:
        """Yield what is held, now that the first repetition is over."""
        if not self._sorting:
            return
        if self._found:
            raise needs_single_band(self.multiband, 0)
        if self._boundary and len(self._slices) > len(self._groups):
            if len(self._slices) % len(self._groups):
                raise InputError(
                    f"{len(self._slices)} slices come once and {len(self._groups)} of them again, which is "
                    "no whole multiband factor; if the scan is multiband, give --multiband"
                )
            self.multiband = len(self._slices) // len(self._groups)
            yield from self._release(self._boundary, single_band=True)
        yield from self._only_images()

    @property
    def awaits_single_bands(self) -> bool:
        """Whether the scans with flag 20 may turn out to be GRAPPA's, with single-band scans to come."""
        return self._sorting and not self._flagged_are_single_band

    @property
    def _flagged_are_single_band(self) -> bool:
        """GRAPPA's reference comes only with acceleration, and has just the central lines."""
        whole = self._flagged.most_lines > 0.6 * self._protocol.encoded.matrix[1]
        return self._protocol.acceleration == 1 or (whole and not self._protocol.siemens)

    @property
    def _found(self) -> bool:
        """Whether more slices have come than a multiband volume of the flagged ones would have."""
        return self.multiband > 1 and self.multiband * len(self._slices) > len(self._flagged.slices)

    def _sort(self, line: Readout) -> Iterator[Sorted]:
        first, identity = next(iter(self._slices.values()), line), (line.slice, line.echo, *line.place)
        if first.flags & SINGLE_BAND:
            yield from self._sort_by_flag(line)
        elif line.repetition != first.repetition:
            yield from self.finish()
        elif self._boundary is not None or (identity in self._lines and self.multiband == 1):
            self._count_group(line)
        elif identity in self._lines or self._has_none(first, line):
            yield from self._only_images()
        else:
            self._lines.add(identity)
            self._slices.setdefault(line.slice, line)
            if self._found:
                yield from self._release(len(self._held), single_band=True)

    def _sort_by_flag(self, line: Readout) -> Iterator[Sorted]:
        """Sort a line of a run whose single-band scans are flagged. Only the factor may be left to count."""
        if line.flags & SINGLE_BAND:
            self._slices.setdefault(line.slice, line)
            if self.multiband > 1:
                yield from self._release(len(self._held), single_band=True)
        elif self.multiband > 1:
            yield from self._only_images()
        elif self._boundary is None or line.repetition == self._held[self._boundary][0].repetition:
            self._count_group(line)
        else:
            yield from self.finish()

    def _count_group(self, line: Readout) -> None:
        """Note a line of the first multiband volume, which is the last readout held."""
        self._groups.add(line.slice)
        if self._boundary is None:
            lines = (n for n, (r, _) in enumerate(self._held[:-1], 1) if not r.flags & GHOST_NAVIGATOR)
            self._boundary = max(lines)

    def _has_none(self, first: Readout, line: Readout) -> bool:
        """Return whether the run's first lines show that it has no unflagged single-band scans."""
        protocol = self._protocol
        if self.multiband > 1:
            return bool(self._flagged.slices) and self._flagged_are_single_band
        usual_s = (protocol.repetition_time_s or 0) / (protocol.declared("slice") or 1)
        elapsed_s = (line.time_stamp - first.time_stamp) * TICK_S
        return line.slice != first.slice and 0 < elapsed_s < _SLOWER * usual_s

    def _only_images(self) -> Iterator[Sorted]:
        self._sorting, self._lines, self._slices = False, set(), {}
        yield from self._release(len(self._held), single_band=False)

    def _release(self, count: int, *, single_band: bool) -> Iterator[Sorted]:
        released, self._held = self._held[:count], self._held[count:]
        self._bytes -= sum(readout.size for readout, _ in released)
        for readout, received_s in released:
            yield Sorted([readout], received_s, single_band)
