"""A run's slices as 4D NIfTI, written without being held in memory."""

import tempfile
from array import array
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np
from isal import igzip_threaded

from rtcorr.formats.atomic import check_writable, replacing
from rtcorr.formats.nifti import SUFFIXES, echo_paths, make_header
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.threads import usable_cores
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.image import Image
from rtcorr.scan.nifti_order import NiftiOrder
from rtcorr.scan.readout import NO_IMAGES, FrameKey


def _compressing(file: BinaryIO, path: Path) -> BinaryIO:
    """Wrap a file in gzip if its name asks for that. Noise does not compress, so speed counts for more."""
    if path.suffix.lower() != ".gz":
        return file
    return cast(BinaryIO, igzip_threaded.open(file, "wb", 1, threads=min(usable_cores(), 4)))


def incomplete_run(problem: str) -> InputError:
    """Return the error for a run that lacks readouts."""
    return InputError(f"{problem}; --keep-incomplete writes the run with zeros for what is missing")


class SeriesWriter:
    """Collects a run's slices, in any order, and writes one 4D file per echo at the end.

    The files are named by `echo_paths`. A slice that comes again replaces the
    earlier one. Until `write`, the slices wait in a nameless file beside `path`, unless `recall` can
    return the pixels of the n-th slice that was added.
    """

    def __init__(
        self, path: Path, *, keep_phase: bool = False, recall: Callable[[int], Array] | None = None
    ) -> None:
        check_writable(path, *SUFFIXES)
        self._path, self._recall = path, recall
        self._dtype: type = np.complex64 if keep_phase else np.float32
        self._spool = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        self._keys = array("H")
        self._shape: tuple[int, ...] = ()
        self._affines: dict[int, Real] = {}
        self._problems: dict[FrameKey, str] = {}

    def add(self, image: Image) -> None:
        """Take one slice."""
        assert image.slice is not None
        if self._dtype is np.complex64 and not np.iscomplexobj(image.data):
            raise InputError(
                "a magnitude or root-sum-of-squares has no phase; leave out --complex or "
                "--coil-combination rss"
            )
        key = FrameKey(image.repetition, image.slice, image.echo)
        if not self._recall:
            self._spool.write(self._encode(image.data))
        self._keys.extend(key)
        self._shape = image.data.shape
        self._affines.setdefault(image.slice, image.affine)
        self._problems.pop(key, None)
        if image.problem:
            self._problems[key] = image.problem

    @property
    def echoes(self) -> list[int]:
        """Those so far, in the order of their files."""
        return sorted(set(self._keys[2::3]))

    def order(self) -> NiftiOrder:
        """Return how the slices and repetitions so far lie in the files."""
        seen = np.unique(self._keys[::3]).astype(np.int64)
        # Counters may advance in steps, but a gap in the steps is a lost volume.
        step = int(np.gcd.reduce(np.diff(seen))) or 1
        return NiftiOrder(stack(self._affines, lambda _: None).slices, range(seen[0], seen[-1] + 1, step))

    def close(self) -> None:
        """Let go of the slices."""
        self._spool.close()

    def write(
        self, repetition_time_s: float | None, warn: Warn, *, keep_incomplete: bool, trim: bool = False,
        stages: Callable[[Image], Image] | None = None,
    ) -> list[Path]:  # fmt: skip
        """Write the files, and return their paths.

        `trim` leaves out a last volume that is not whole. The volumes go through `stages`, in order.
        """
        if not self._keys:
            raise InputError(NO_IMAGES)
        layout = stack(self._affines, warn)
        keys = np.frombuffer(self._keys, np.uint16).reshape(-1, 3).astype(np.int64)
        order = self.order()
        repetitions = np.array(order.repetitions)
        echoes, slices = np.unique(keys[:, 2]), np.sort(layout.slices)
        places = np.full((len(echoes), len(repetitions), len(slices)), -1)
        repetition, counter, echo = keys.T
        cells = echoes.searchsorted(echo), repetitions.searchsorted(repetition), slices.searchsorted(counter)
        np.maximum.at(places, cells, np.arange(len(keys)))

        cut = [key for key in self._problems if key.repetition == repetitions[-1]]
        if trim and len(repetitions) > 1 and (cut or (places[:, -1] < 0).any()):
            warn(f"the scan was stopped during volume {len(repetitions) - 1}, which is left out")
            places, repetitions = places[:, :-1], repetitions[:-1]
            self._problems = {key: text for key, text in self._problems.items() if key not in cut}
        absent = (FrameKey(repetitions[r], slices[s], echoes[e]) for e, r, s in np.argwhere(places < 0))
        if count := len(self._problems) + np.count_nonzero(places < 0):
            first = order.renumbered(
                next(iter(self._problems.values()), None) or f"{next(absent)} is missing"
            )
            summary = first + (f", and {count - 1} more frames are incomplete" if count > 1 else "")
            if not keep_incomplete:
                raise incomplete_run(summary)
            warn(f"{summary}; zeros stand for what is missing")

        paths = echo_paths(self._path, echoes.tolist())
        shape = (*self._shape, len(slices), len(repetitions))
        header = make_header(shape, self._dtype, layout.affine, repetition_time_s)
        header.set_data_offset(header.single_vox_offset)
        with ExitStack() as drafts:
            ordered = places[..., slices.searchsorted(layout.slices)]
            spoilt = {key[::2] for key in self._problems}
            files = {}
            for path, echo in zip(paths, echoes.tolist(), strict=True):
                plain = drafts.enter_context(drafts.enter_context(replacing(path)).open("wb"))
                files[echo] = drafts.enter_context(_compressing(plain, path))
                files[echo].write(header.binaryblock.ljust(header.get_data_offset(), b"\0"))
            # The echoes take turns, in the order in which a live run has them.
            turns = product(enumerate(repetitions.tolist()), dict.fromkeys(self._keys[2::3]))
            for (number, repetition), echo in turns:
                row = ordered[echoes.searchsorted(echo), number]
                pixels = b"".join(self._read(row.tolist()))
                if stages:
                    data: Array = np.frombuffer(pixels, self._dtype).reshape(*self._shape, -1, order="F")
                    problem = "incomplete" if (repetition, echo) in spoilt or row.min() < 0 else None
                    volume = Image(data=data, affine=layout.affine, repetition=repetition, slice=None)
                    volume = stages(replace(volume, echo=echo, problem=problem))
                    if self._dtype is np.complex64 and not np.iscomplexobj(volume.data):
                        raise InputError("realigned volumes have no phase; leave out --complex or --realign")
                    pixels = self._encode(volume.data)
                files[echo].write(pixels)
        return paths

    def _read(self, places: list[int]) -> Iterator[bytes]:
        size = int(np.prod(self._shape)) * np.dtype(self._dtype).itemsize
        for place in places:
            if place < 0:
                yield bytes(size)
            elif self._recall:
                yield self._encode(self._recall(place))
            else:
                self._spool.seek(place * size)
                yield self._spool.read(size)

    def _encode(self, data: Array) -> bytes:
        return np.asarray(data if self._dtype is np.complex64 else np.abs(data), self._dtype).tobytes("F")
