"""A stored scan, read as its sequence describes it."""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.pulseq.header import notes_of
from rtcorr.formats.pulseq.playback import Playback, Position
from rtcorr.formats.pulseq.sequence import Sequence, load
from rtcorr.formats.raw import Scan
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.readout import HEAD_BYTES, NOISE, Bytes, Readout, Span

# The flags, samples and trajectory columns.
_SIZES = struct.Struct("<2xQ24xH140xH")


def with_sequence(scan: Scan, path: Path, mode: str, warn: Warn) -> Scan:
    """Return a scan as the sequence in a file describes it, unless that is how it is stored."""
    sequence = load(path, parse_header(scan.xml).recon)
    notes = notes_of(scan.xml)
    if notes and notes.digest == sequence.digest and mode == "auto":
        return scan
    return SequencedScan(scan, sequence, mode, warn)


def each_head(scan: Scan) -> Iterator[tuple[Span, Bytes]]:
    """Yield each readout's header, with the span that holds it."""
    for span, heads in scan.heads():
        for start in range(0, len(heads), HEAD_BYTES):
            yield span, heads[start : start + HEAD_BYTES]


class SequencedScan:
    """A `Scan` with a true header, whose readouts have counters, trajectories and times.

    All its readouts' headers are held against the sequence at once. `mode` is as for `Playback`.
    """

    def __init__(self, scan: Scan, sequence: Sequence, mode: str, warn: Warn) -> None:
        self._scan, self._sequence, self._mode, self.progress = scan, sequence, mode, 0.0
        self._whole: Position | None = None
        trial = self._playback()
        try:
            for _, head in each_head(self._scan):
                trial.advance(head)
        except InputError as error:
            sizes = [_SIZES.unpack_from(head)[:2] for _, head in each_head(self._scan)]
            counts = [samples for flags, samples in sizes if not flags & NOISE]
            rows = sequence.layout.rows
            if trial.position.adc < len(rows) and sum(counts) == rows["samples"].sum():
                raise error from None
            raise trial.misfit(f"{len(counts)} readouts with {sum(counts)} samples") from None
        self._whole = trial.finish(warn)
        trial.check_header()
        for text in trial.warnings:
            warn(text)
        self.xml = self._playback().xml

    @property
    def noise(self) -> list[Readout]:
        return self._scan.noise

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield the readouts. Those ahead of a span are counted by their headers."""
        playback = self._playback()
        if spans is None:
            blocks = self._scan.blocks()
            if self.noise:
                yield next(blocks)
            yield from self._described(blocks, playback)
            return
        heads = each_head(self._scan)
        ahead = next(heads, None)
        for span in spans:
            while ahead and ahead[0][0] < span[0]:
                playback.advance(ahead[1])
                ahead = next(heads, None)
            yield from self._described(self._scan.blocks([span]), playback)
            while ahead and ahead[0][0] < span[1]:
                ahead = next(heads, None)

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        playback = self._playback()
        for span, head in each_head(self._scan):
            yield span, playback.describe(head, np.zeros(_SIZES.unpack_from(head)[1:], np.float32))[0]

    def _playback(self) -> Playback:
        return Playback(self._sequence, self._scan.xml, self._mode, self._whole)

    def _described(self, blocks: Iterable[list[Readout]], playback: Playback) -> Iterator[list[Readout]]:
        for block in blocks:
            self.progress = self._scan.progress
            yield [
                Readout.from_parts(*playback.describe(r.head, r.trajectory), r.data.view(np.float32))
                for r in block
            ]
