"""``rtcorr check``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.cli.common import Raw, with_options
from rtcorr.runtime.errors import InputError, printable


@with_options(main={"reference", "config", "fieldmap", "multiband"})
def check(
    raw: Raw,
    settings: dict[str, Any],
    reference: Annotated[
        Path | None, typer.Option(help="An undistorted NIfTI image; by default the map's magnitude.")
    ] = None,
) -> None:
    """Say how a scan is read and what looks wrong, and test the field map's sign and offset."""
    from rtcorr.workflows.check import MAP_UNTESTED, findings
    from rtcorr.workflows.inputs import load_setup
    from rtcorr.workflows.scans import open_scan

    doubts: dict[str, None] = {}
    scan = open_scan(raw, doubts.setdefault, settings)
    setup = load_setup(settings, scan, doubts.setdefault)
    if reference and not setup.fieldmap:
        raise InputError("--reference is there to test a field map; give one with --fieldmap")
    closing = "Nothing looks wrong."
    for label, text in findings(scan, setup, reference, doubts.setdefault):
        print(f"{label:<14}{printable(text)}", flush=True)
        if text == MAP_UNTESTED:
            closing += " But the map's sign and offset are untested."
    for text in doubts:
        print(f"{'Warning':<14}{printable(text)}")
    if not doubts:
        print(closing)
