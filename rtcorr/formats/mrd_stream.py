"""MRD's streaming format, in files and over TCP. Every size is checked before it is read."""

import io
import math
import struct
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from pathlib import Path

import numpy as np

from rtcorr.formats.mrd_header import header_text
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.readout import HEAD_BYTES, Batch, Bytes, Readout, Span, body_floats

IMAGE_HEAD_BYTES = 198
DATA_TYPES = {1: "<u2", 2: "<i2", 3: "<u4", 4: "<i4", 5: "<f4", 6: "<f8", 7: "<c8", 8: "<c16"}
"""NumPy's name for each of MRD's."""

_BLOCK_BYTES = 4 * limits.MIB
_CHECK_SOURCE = "check that the source writes MRD's streaming format"


class Message(IntEnum):
    """The number that leads each message."""

    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


class TruncatedError(InputError):
    """The stream ended before its close message."""


class StreamReader:
    """Reads the header, and then the readouts up to the close message.

    Parameters
    ----------
    answer
        Called with the correlation number of each query, which Gadgetron's client waits on.
    """

    def __init__(self, stream: io.BufferedIOBase, answer: Callable[[int], None] = lambda _: None) -> None:
        self._stream, self._answer = stream, answer
        self._ahead: Message | None = None

    def header(self) -> str | None:
        """Return the XML header, or None if the stream closes first."""
        while (message := self._next()) != Message.CLOSE:
            if message == Message.HEADER:
                return self._text()
            if message == Message.ACQUISITION:
                raise InputError("an acquisition came before the MRD header; send the header first")
            self._skip(message)
        return None

    def brings_images(self) -> bool:
        """Wait for the first acquisition or image after the header, and return whether it is an image."""
        decisive = (Message.ACQUISITION, Message.IMAGE, Message.HEADER, Message.CLOSE)
        while (message := self._next()) not in decisive:
            self._skip(message)
        self._ahead = message
        return message == Message.IMAGE

    def images(self) -> Iterator[tuple[bytes, str, bytes]]:
        """Yield each image's header, attributes and pixels."""
        while (message := self._next()) != Message.CLOSE:
            if message in (Message.ACQUISITION, Message.HEADER):
                raise InputError("raw data came within a run of images; send each on a connection of its own")
            if message == Message.IMAGE:
                yield self._image()
            else:
                self._skip(message)

    def _image(self) -> tuple[bytes, str, bytes]:
        head = self._read(IMAGE_HEAD_BYTES)
        kind, *sizes = struct.unpack_from("<2xH12x3H12xH", head)
        attributes, size = self._text("<Q"), _element_bytes(kind) * math.prod(sizes)
        limits.check("the size in bytes of an MRD image", size, limits.MESSAGE_BYTES)
        return head, attributes, self._read(size)

    def batches(self) -> Iterator[Batch]:
        """Yield each readout as a batch of one. Texts, waveforms, images and arrays are passed over."""
        for head in self.heads():
            trajectory, samples = body_floats(head)
            yield Batch(head, self._read(4 * trajectory), self._read(4 * samples))

    def heads(self) -> Iterator[bytes]:
        """Yield each readout's header. The caller moves the stream past its arrays."""
        while (message := self._next()) != Message.CLOSE:
            if message == Message.ACQUISITION:
                yield self._read(HEAD_BYTES)
            elif message == Message.HEADER:
                raise InputError("a second MRD header came within one run; close the first run before it")
            else:
                self._skip(message)

    def _next(self) -> Message:
        if ahead := self._ahead:
            self._ahead = None
            return ahead
        (number,) = self._unpack("<H")
        try:
            return Message(number)
        except ValueError:
            if (start := struct.pack("<H", number)) == b"ya":
                refuse_mrd_2(start + self._stream.read(3), "the stream")
            cause = f"{number} is not an MRD message number, and the stream cannot be followed past it"
            raise InputError(f"{cause}; {_CHECK_SOURCE}") from None

    def _skip(self, message: Message) -> None:
        size = 0
        if message == Message.CONFIG_NAME:
            size = 1024
        elif message in (Message.CONFIG_TEXT, Message.TEXT):
            self._text()
        elif message == Message.QUERY:
            (correlation,) = self._unpack("<8xQ")
            self._text("<Q")
            self._answer(correlation)
        elif message == Message.WAVEFORM:
            samples, channels = self._unpack("<28xHH8x")
            size = 4 * samples * channels
        elif message == Message.IMAGE:
            self._image()
        else:
            kind, dimensions = self._unpack("<H2xH")
            limits.check("an array's dimension count", dimensions, 32)
            size = _element_bytes(kind) * math.prod(self._unpack(f"<{dimensions}Q"))
        limits.check(f"the size in bytes of an MRD {message.name.lower()}", size, limits.MESSAGE_BYTES)
        self._read(size)

    def _text(self, length_format: str = "<I") -> str:
        (length,) = self._unpack(length_format)
        limits.check("the size in bytes of an MRD header or text", length, limits.TEXT_BYTES)
        return header_text(self._read(length))

    def _unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self._read(struct.calcsize(layout)))

    def _read(self, size: int) -> bytes:
        if len(data := self._stream.read(size)) < size:
            raise TruncatedError(
                "the MRD stream is truncated: it ends before its close message; send it again"
            )
        return data


def _element_bytes(kind: int) -> int:
    if kind not in DATA_TYPES:
        raise InputError(f"{kind} is not an MRD data type; {_CHECK_SOURCE}")
    return np.dtype(DATA_TYPES[kind]).itemsize


def refuse_mrd_2(start: bytes, source: str) -> None:
    """Refuse data that start as MRD 2's binary or NDJSON files do."""
    if start.startswith((b"yardl", b'{"yardl')):
        raise InputError(f"{source} is in MRD 2, which is another format; convert it with mrd_to_ismrmrd")


def text_message(message: Message, text: str) -> bytes:
    """Return a header or text message."""
    body = text.encode()
    return struct.pack("<HI", message, len(body)) + body


CLOSE_MESSAGE = struct.pack("<H", Message.CLOSE)


class StreamScan:
    """The scan in an MRD stream file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            xml = StreamReader(file).header()
            self._start = file.tell()
        if xml is None:
            raise InputError(f"{path} holds no MRD header; convert the raw data again")
        self.xml = xml
        self.noise: list[Readout] = []
        self.progress = 0.0

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield the readouts, a few megabytes at a time."""
        total = self._path.stat().st_size
        with self._path.open("rb") as file:
            for start, stop in [(self._start, total + 1)] if spans is None else spans:
                file.seek(start)
                block: list[Readout] = []
                for batch in StreamReader(file).batches():
                    block += batch.unpack()
                    if file.tell() >= stop:
                        break
                    if file.tell() - start > _BLOCK_BYTES:
                        yield block
                        block, start = [], file.tell()
                        self.progress = start / total
                yield block

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        """Yield each readout's header."""
        with self._path.open("rb") as file:
            start = file.seek(self._start)
            for head in StreamReader(file).heads():
                stop = file.seek(4 * sum(body_floats(head)), io.SEEK_CUR)
                yield (start, stop), head
                start = stop


def stream_bytes(xml: str, blocks: Iterable[list[Readout]]) -> Iterator[Bytes]:
    """Yield a scan as MRD's stream, piece by piece."""
    yield text_message(Message.HEADER, xml)
    for block in blocks:
        for readout in block:
            yield struct.pack("<H", Message.ACQUISITION)
            yield from (readout.head, readout.trajectory.data, readout.data.data)
    yield CLOSE_MESSAGE


def write_stream(path: Path, xml: str, blocks: Iterable[list[Readout]]) -> None:
    """Write a scan as an MRD stream file."""
    with path.open("wb") as file:
        file.writelines(stream_bytes(xml, blocks))
