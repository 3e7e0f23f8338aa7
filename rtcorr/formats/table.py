"""What was measured on each frame, as tab-separated values."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rtcorr.formats.atomic import replacing
from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image

_COLUMNS = ("repetition", "slice", "echo", "drift_hz", "line_phase_rms_rad", "line_phases_rad", "doubt")


@contextmanager
def frames_table(path: Path) -> Iterator[Callable[[Image], None]]:
    """Yield a function that adds an image's row. The file appears at the end."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:

        def add(image: Image) -> None:
            print(*(_cell(getattr(image, name)) for name in _COLUMNS), sep="\t", file=file)

        print(*_COLUMNS, sep="\t", file=file)
        yield add


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_cell, value)) or "n/a"
    return "n/a" if value is None else f"{value:.5g}" if isinstance(value, float) else printable(value)
