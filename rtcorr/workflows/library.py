"""`rtcorr.correct`: the command, as a function."""

import warnings
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel
import numpy as np

from rtcorr.formats.nifti import stem
from rtcorr.pipeline.config import Given, read_config, validate
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.errors import InputError, explain, printable
from rtcorr.workflows.offline import Outputs, correct_to_files

File = str | PathLike[str]


def correct(
    path: File,
    output: File | None = None,
    *,
    config: File | None = None,
    complex: bool = False,
    keep_incomplete: bool = False,
    report: File | None = None,
    save_fieldmap: File | None = None,
    save_gain: File | None = None,
    table: File | None = None,
    confounds: File | None = None,
    **options: Any,
) -> nibabel.Nifti1Image:
    """Return the image [read, phase, slice, time] that ``rtcorr correct`` writes, held in memory.

    The keywords are that command's flags, with underscores: ``fieldmap="map.nii.gz"``, ``realign=True``,
    or ``whiten=False`` for ``--no-whiten``. None leaves one out. Only `output` has the image saved.

    Where the command writes further images, as for echoes, they are in the first one's ``extra``, by the
    endings of their files' names: ``image.extra["echo-2"]``.

    What the command warns of is a `UserWarning`, and what it refuses is an `InputError`.
    """
    checked = validate(Settings, {k: v for k, v in options.items() if v is not None}, "rtcorr.correct()")
    values = checked.model_dump(exclude_unset=True)
    flags = {name: _path(value) if isinstance(value, Path) else value for name, value in values.items()}
    further = [_path(file) if file else None for file in (report, save_fieldmap, save_gain, table, confounds)]
    said: list[str] = []
    try:
        read = read_config(_path(config), Settings) if config else {}
        with TemporaryDirectory(prefix="rtcorr-") as folder:
            first = _path(output) if output else Path(folder, "bold.nii")
            outputs = Outputs._make([first, *further, complex, keep_incomplete])
            settings = Given(read | flags, read.keys() - flags.keys())
            paths = correct_to_files(_path(path), outputs, settings, said.append)[0]
            image = _in_memory(paths[0])
            for other in paths[1:]:
                image.extra[stem(other).removeprefix(f"{stem(first)}_")] = _in_memory(other)
    except OSError as error:
        raise InputError(explain(error)) from error
    # They were found on any thread, where they could not point at the caller.
    for text in dict.fromkeys(said):
        warnings.warn(printable(text), stacklevel=2)
    return image


def _path(file: File) -> Path:
    if not isinstance(file, str | PathLike):
        raise InputError(f"rtcorr.correct() takes files' names, not a {type(file).__name__}; save it first")
    return Path(file).expanduser()


def _in_memory(path: Path) -> nibabel.Nifti1Image:
    stored = nibabel.load(path, mmap=False)
    assert isinstance(stored, nibabel.Nifti1Image)
    return type(stored)(np.asarray(stored.dataobj), stored.affine, stored.header)
