"""``rtcorr fieldmap``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.cli.common import Output, held_warnings, with_options
from rtcorr.pipeline.config import validate
from rtcorr.runtime.errors import printable


def _offers(option: str) -> bool:
    from rtcorr.pipeline.settings import OF_MAPPING

    return option in OF_MAPPING


@with_options(main={"output", "reverse", "config"}, offers=_offers)
def fieldmap(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="Raw echoes, a NIfTI phase image or map, an EPI, or a folder with a map or a pair.",
        ),
    ],
    output: Output,
    settings: dict[str, Any],
    reverse: Annotated[
        Path | None, typer.Option(help="An EPI like INPUT, of opposite phase encoding: NIfTI or raw.")
    ] = None,
) -> None:
    """Make a field map in Hz: from the phases of echoes, or from a reversed pair of EPI scans."""
    import numpy as np

    from rtcorr.fieldmaps.storage import check_map_name, save_map
    from rtcorr.formats import nifti
    from rtcorr.formats.atomic import check_writable
    from rtcorr.pipeline.settings import Settings
    from rtcorr.workflows.inputs import load_map
    from rtcorr.workflows.pairs import map_from_files

    check_writable(output, *nifti.SUFFIXES)
    for given in (source, reverse):
        check_map_name(output, given)
    with held_warnings() as warn:
        valid = validate(Settings, settings)
        made = map_from_files(source, reverse, valid, warn) if reverse else load_map(source, valid, warn)
        save_map(made, output)
    low, middle, high = np.percentile(made.values_hz[made.known], [1, 50, 99])
    spread = f"{low:.0f}, {middle:.0f} and {high:.0f} Hz"
    print(f"Wrote {printable(output)}: percentiles 1, 50 and 99 in the object are {spread}")
