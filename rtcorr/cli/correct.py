"""``rtcorr correct``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.cli.common import KeepIncomplete, KeepPhase, Output, Raw, held_warnings, progress, with_options
from rtcorr.runtime.errors import printable


@with_options(main={"output", "report", "config", "fieldmap", "method", "multiband"})
def correct(
    raw: Raw,
    output: Output,
    settings: dict[str, Any],
    report: Annotated[
        Path | None, typer.Option(help="Draw before, after and map: .png, .pdf or .svg.")
    ] = None,
    save_fieldmap: Annotated[
        Path | None, typer.Option(help="Write the map as it was used, refined by any --semi-auto, as NIfTI.")
    ] = None,
    save_gain: Annotated[
        Path | None, typer.Option(help="Write the gain by which --through-plane raises signal and noise.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Write each frame's drift and line phases, separated by tabs.")
    ] = None,
    confounds: Annotated[
        Path | None, typer.Option(help="Write each volume's head motion and DVARS, in fMRIPrep's columns.")
    ] = None,
    keep_phase: KeepPhase = False,
    keep_incomplete: KeepIncomplete = False,
) -> None:
    """Correct a scan offline, and write it as 4D NIfTI."""
    from rtcorr.workflows.offline import Outputs, correct_to_files

    outputs = Outputs(output, report, save_fieldmap, save_gain, table, confounds, keep_phase, keep_incomplete)
    with held_warnings() as warn, progress("Correcting") as show:
        paths, summary = correct_to_files(raw, outputs, settings, warn, show)
    print(printable(f"Wrote {', '.join(map(str, paths))}: {summary}", 2000))
