"""What was measured on each frame or volume, as tab-separated values."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rtcorr.formats.atomic import replacing
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image
from rtcorr.scan.nifti_order import NiftiOrder

_COLUMNS = ("repetition", "slice", "echo", "drift_hz", "line_phase_rms_rad", "line_phases_rad", "doubt")
_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
# fMRIPrep's threshold for a motion outlier.
_OUTLIER_MM = 0.5


@contextmanager
def frames_table(path: Path, order: Callable[[], NiftiOrder]) -> Iterator[Callable[[Image], None]]:
    """Yield a function that adds an image's row. The file is written at the end, when `order` is known."""
    rows: list[tuple[str, int, int]] = []

    def add(image: Image) -> None:
        cells = "\t".join(_cell(getattr(image, name)) for name in _COLUMNS)
        rows.append((cells, image.repetition, image.slice or 0))

    yield add
    known = order()
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        print(*_COLUMNS, "nifti_volume", "nifti_slice", sep="\t", file=file)
        for cells, repetition, counter in rows:
            print(
                cells, known.repetitions.index(repetition), known.slices.index(counter), sep="\t", file=file
            )


def confounds_text(volumes: Sequence[Image]) -> str:
    """Return a row per volume, in fMRIPrep's columns. Its DVARS is that of images scaled to 1000."""
    columns: dict[str, Array] = {}
    poses = np.array([volume.motion or [np.nan] * 6 for volume in volumes])
    for name, values in zip(_MOTION, poses.T, strict=True):
        steps = np.diff(values, prepend=np.nan)
        columns |= {name: values, f"{name}_derivative1": steps}
        columns |= {f"{name}_power2": values**2, f"{name}_derivative1_power2": steps**2}
    moved_mm = np.array([volume.framewise_displacement_mm for volume in volumes], float)
    columns["framewise_displacement"] = moved_mm
    columns["dvars"] = 10 * np.array([volume.dvars_percent for volume in volumes], float)
    for count, index in enumerate(np.flatnonzero((moved_mm > _OUTLIER_MM) | np.isnan(poses[:, 0]))):
        columns[f"motion_outlier{count:02}"] = np.arange(len(volumes)) == index
    rows = [["n/a" if np.isnan(v) else f"{v:.6g}" for v in row] for row in np.array([*columns.values()]).T]
    return "".join("\t".join(row) + "\n" for row in [list(columns), *rows])


def write_confounds(path: Path, text: str) -> None:
    """Write what `confounds_text` has made."""
    with replacing(path) as draft:
        draft.write_text(text, "utf-8")


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_cell, value)) or "n/a"
    return "n/a" if value is None else f"{value:.5g}" if isinstance(value, float) else printable(value)
