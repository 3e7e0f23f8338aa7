"""What was measured on each frame, as tab-separated values."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rtcorr.formats.atomic import write_whole
from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image
from rtcorr.scan.nifti_order import NiftiOrder

_COLUMNS = ("repetition", "slice", "echo", "drift_hz", "line_phase_rms_rad", "line_phases_rad", "doubt")


@contextmanager
def frames_table(path: Path, order: Callable[[], NiftiOrder]) -> Iterator[Callable[[Image], None]]:
    """Yield a function that adds an image's row. The file is written at the end, when `order` is known."""
    rows: list[tuple[str, int, int]] = []

    def add(image: Image) -> None:
        cells = "\t".join(_cell(getattr(image, name)) for name in _COLUMNS)
        rows.append((cells, image.repetition, image.slice or 0))

    yield add
    known = order()
    lines = ["\t".join((*_COLUMNS, "nifti_volume", "nifti_slice"))]
    for cells, repetition, counter in rows:
        lines.append(f"{cells}\t{known.repetitions.index(repetition)}\t{known.slices.index(counter)}")
    write_whole(path, "\n".join(lines) + "\n")


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_cell, value)) or "n/a"
    return "n/a" if value is None else f"{value:.5g}" if isinstance(value, float) else printable(value)
