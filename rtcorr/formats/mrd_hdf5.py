"""MRD's HDF5 files, read and written in blocks."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from rtcorr.formats.forgiving_file import ForgivingFile
from rtcorr.formats.mrd_header import header_text, header_tree, measurement_ids, parse_header
from rtcorr.runtime.errors import InputError, as_input_error, printable
from rtcorr.scan.head import HEAD
from rtcorr.scan.limits import MIB
from rtcorr.scan.noise import noise_readouts
from rtcorr.scan.readout import HEAD_BYTES, NOISE, Bytes, Readout, Span, body_floats

_ROW = np.dtype(
    [("head", HEAD), ("traj", h5py.vlen_dtype(np.float32)), ("data", h5py.vlen_dtype(np.float32))]
)

_BLOCK_BYTES = 8 * MIB
_BLOCK_ROWS = 128
# By device and inode, a file's handle once for each of its readers. The collector may end one at any time.
_HANDLES: dict[tuple[int, int], list[h5py.File]] = {}
_HANDLES_LOCK = threading.RLock()


class Hdf5Scan:
    """A scan in a file, which may hold further measurements in other groups.

    Parameters
    ----------
    group
        By default ``dataset``, or else the only scan that is not noise alone or named by another.
    """

    def __init__(self, path: Path, group: str | None = None) -> None:
        self._path = path
        with self._open() as file:
            self._headers = {name: _header(file[name]) for name in ([group] if group else _scans(file))}
            self._group = group or self._main_group()
            self._rows = len(file[self._group]["data"])
        if not (xml := self._headers[self._group]):
            raise InputError(f"{path} has an empty MRD header; convert the raw data again")
        self.xml, self.progress = xml, 0.0

    @cached_property
    def noise(self) -> list[Readout]:
        """The noise readouts of the group that the header names as its noise measurement."""
        wanted = _ids(self.xml)[1].get("noise") if len(self._headers) > 1 else None
        for name, xml in self._headers.items():
            if name != self._group and _ids(xml)[0] == wanted:
                return noise_readouts(Hdf5Scan(self._path, name).blocks())
        return []

    def _main_group(self) -> str:
        names = ["dataset"] if "dataset" in self._headers else list(self._headers)
        if not names:
            raise InputError(
                f"{self._path} holds no MRD header with acquisitions; give the raw data, not images"
            )
        if len(names) > 1:
            named = {other for xml in self._headers.values() for other in _ids(xml)[1].values()}
            others = [name for name in names if _ids(self._headers[name])[0] not in named]
            names = [name for name in others if not self._is_noise(name)] or names
        if len(names) > 1:
            raise InputError(
                f"{self._path} holds several scans ({printable(', '.join(names), 100)}); "
                "copy one to its own file with h5copy"
            )
        return names[0]

    def _is_noise(self, group: str) -> bool:
        with suppress(InputError):
            if parse_header(self._headers[group]).adjustment:
                return True
        return all(r.flags & NOISE for block in Hdf5Scan(self._path, group).blocks() for r in block)

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield the readouts, a few megabytes at a time."""
        if spans is None and self.noise:
            yield self.noise
        with self._open() as file:
            table, rows, largest = file[self._group]["data"], 4, 1
            for start, stop in [(0, self._rows)] if spans is None else spans:
                while start < stop:
                    block = table[start : min(start + rows, stop)]
                    heads = memoryview(np.ascontiguousarray(block["head"], HEAD).tobytes())
                    readouts = []
                    for row, arrays in enumerate(zip(block["traj"], block["data"], strict=True)):
                        head = heads[row * HEAD_BYTES : (row + 1) * HEAD_BYTES]
                        largest = max(largest, 4 * sum(body_floats(head)))
                        trajectory, floats = (np.asarray(values, np.float32) for values in arrays)
                        readouts.append(Readout.from_parts(head, trajectory, floats))
                    start = min(start + rows, stop)
                    rows = max(min(2 * rows, _BLOCK_BYTES // largest, _BLOCK_ROWS), 1)
                    self.progress = start / self._rows
                    yield readouts

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        """Yield each row's header.

        HDF5 loads a row's samples even when asked for its header alone, so plain chunks are read as bytes.
        """
        with self._open() as file:
            table = file[self._group]["data"]
            layout = _stored_layout(table)
            for start in range(0, self._rows, table.chunks[0]) if layout else ():
                chunk = np.frombuffer(table.id.read_direct_chunk((start,))[1], layout)
                heads = np.ascontiguousarray(chunk["head"], HEAD).tobytes()
                for row in range(min(len(chunk), self._rows - start)):
                    yield (start + row, start + row + 1), heads[row * HEAD_BYTES : (row + 1) * HEAD_BYTES]
        if not layout:
            readouts = (readout for block in self.blocks([(0, self._rows)]) for readout in block)
            for row, readout in enumerate(readouts):
                yield (row, row + 1), readout.head

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        damage = (OSError, KeyError, ValueError, TypeError, RuntimeError)
        cause, remedy = f"{self._path} is truncated or damaged", "copy or convert it again"
        with as_input_error(cause, remedy, *damage, limit=160), _shared_handle(self._path) as file:
            # The metadata cache holds the samples too, and would otherwise grow with the file.
            config = file.id.get_mdc_config()
            config.max_size = 4 * MIB
            file.id.set_mdc_config(config)
            yield file


@contextmanager
def _shared_handle(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading. With a handle each, HDF5 crashes in one reader once another has closed."""
    status = path.stat()
    key = (status.st_dev, status.st_ino)
    with _HANDLES_LOCK:
        if key in _HANDLES:
            _HANDLES[key].append(file := _HANDLES[key][0])
        else:
            _HANDLES[key] = [file := h5py.File(path, "r", locking=False)]
    try:
        yield file
    finally:
        with _HANDLES_LOCK:
            _HANDLES[key].pop()
            if not _HANDLES[key]:
                del _HANDLES[key]
                file.close()


def _stored_layout(table: h5py.Dataset) -> np.dtype[np.void] | None:
    """Return where the header lies in a stored row, unless the table is filtered or has no chunks."""
    if not (table.chunks and len(table)) or table.id.get_create_plist().get_nfilters():
        return None
    size, (head, offset) = table.id.get_type().get_size(), table.dtype.fields["head"]
    if offset or len(table.id.read_direct_chunk((0,))[1]) != size * table.chunks[0]:
        return None
    return np.dtype({"names": ["head"], "formats": [head], "itemsize": size})


def _scans(file: h5py.File) -> list[str]:
    """Return the names of the groups that hold a header and acquisitions."""

    def holds_scan(group: object) -> bool:
        if not (isinstance(group, h5py.Group) and "xml" in group and "data" in group):
            return False
        return {"head", "traj", "data"} <= set(getattr(group["data"], "dtype", np.dtype(int)).names or ())

    found = ["/"] if holds_scan(file) else []
    file.visititems(lambda name, item: found.append(name) if holds_scan(item) else None)
    return found


def _header(group: h5py.Group) -> str:
    xml = np.asarray(group["xml"][()], object).ravel()
    return header_text(xml[0]) if xml.size and isinstance(xml[0], bytes | str) else ""


def _ids(xml: str) -> tuple[str, dict[str, str]]:
    """Return `measurement_ids`. A broken header matters only if its own scan is read."""
    with suppress(InputError):
        return measurement_ids(header_tree(xml))
    return "", {}


def write_hdf5(path: Path, xml: str, blocks: Iterable[list[Readout]], group: str | None = None) -> None:
    """Write a scan as the ``ismrmrd`` library does. With a `group`, it is added to any others in the file."""
    adding = bool(group) and path.exists()
    # HDF5 calls back into Python, where a signal's exception would fail its write. Other threads get none.
    with ForgivingFile(path, "r+" if adding else "w+") as disk, ThreadPoolExecutor(1) as thread:
        opened = thread.submit(h5py.File, disk, "r+" if adding else "w")
        try:
            table = thread.submit(_begin, opened.result(), group or "dataset", xml).result()
            for readouts in filter(None, blocks):
                thread.submit(_append, table, readouts).result()
                disk.check()
        finally:
            thread.submit(lambda: opened.result().close()).result()
        disk.check()


def _begin(file: h5py.File, group: str, xml: str) -> h5py.Dataset:
    scan = file.create_group(group)
    scan.create_dataset("xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
    return scan.create_dataset("data", (0,), _ROW, maxshape=(None,))


def _append(table: h5py.Dataset, readouts: list[Readout]) -> None:
    block = np.empty(len(readouts), _ROW)
    block["head"] = np.frombuffer(b"".join([readout.head for readout in readouts]), HEAD)
    for row, readout in enumerate(readouts):
        block["traj"][row] = readout.trajectory.ravel()
        block["data"][row] = readout.data.view(np.float32).ravel()
    table.resize((len(table) + len(block),))
    table[-len(block) :] = block
