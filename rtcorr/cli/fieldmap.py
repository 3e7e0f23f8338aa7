"""``rtcorr fieldmap``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.cli.common import Output, held_warnings, with_options
from rtcorr.pipeline.settings import Settings, validate
from rtcorr.runtime.errors import InputError, printable

# These act when a map is used, so they would act twice.
_OF_CORRECTION = (
    "fieldmap", "fieldmap_sign", "fieldmap_offset", "method", "levels", "level_spacing", "tolerance",
    "coil_combination", "coil_shortcuts", "threads", "jacobian", "time_origin",
)  # fmt: skip


@with_options(settings=Settings, leave_out=_OF_CORRECTION)
def fieldmap(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="Raw echoes, a NIfTI phase image or map, or a folder with one."),
    ],
    output: Output,
    settings: dict[str, Any],
) -> None:
    """Make a field map in Hz: masked, unwrapped, smoothed, and extended past the object."""
    import numpy as np

    from rtcorr.formats import nifti
    from rtcorr.formats.atomic import check_writable
    from rtcorr.formats.sidecar import Sidecar
    from rtcorr.pipeline.image_maps import FINISHED_KEY
    from rtcorr.pipeline.inputs import load_map, save_map

    check_writable(output, *nifti.SUFFIXES)
    sidecar = Sidecar(output)
    if FINISHED_KEY not in sidecar.values:
        for beside in (
            sidecar.path,
            nifti.sibling(output, "_magnitude"),
            *[output] * (output.resolve() == source.resolve()),
        ):
            if beside.exists():
                raise InputError(f"writing the map would overwrite {beside}; choose another name for it")
    with held_warnings() as warn:
        made = load_map(source, validate(Settings, settings), warn)
        save_map(made, output)
    low, middle, high = np.percentile(made.values_hz[made.known], [1, 50, 99])
    print(
        f"Wrote {printable(output)}: percentiles 1, 50 and 99 in the object are {low:.0f}, "
        f"{middle:.0f} and {high:.0f} Hz"
    )
