"""``rtcorr correct``."""

from collections.abc import Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.cli.common import KeepIncomplete, KeepPhase, Output, Raw, held_warnings, progress, with_options
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.errors import InputError, printable


@with_options(settings=Settings)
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
    keep_phase: KeepPhase = False,
    keep_incomplete: KeepIncomplete = False,
) -> None:
    """Correct a scan offline, and write it as 4D NIfTI."""
    from rtcorr.cli.report import REPORT_SUFFIXES, draw_report
    from rtcorr.formats.atomic import check_writable
    from rtcorr.formats.mrd_header import parse_header
    from rtcorr.formats.nifti import SUFFIXES, SeriesWriter, write_volume
    from rtcorr.formats.raw import open_raw
    from rtcorr.formats.table import frames_table
    from rtcorr.pipeline.inputs import check_map_name, load_setup, save_map
    from rtcorr.pipeline.offline import correct_blocks, per_slice, used_map
    from rtcorr.scan.image import Image
    from rtcorr.scan.readout import Readout

    for path, suffixes in (
        (report, REPORT_SUFFIXES),
        (save_fieldmap, SUFFIXES),
        (save_gain, SUFFIXES),
        (table, ()),
    ):
        if path:
            check_writable(path, *suffixes)
    if save_fieldmap:
        check_map_name(save_fieldmap, settings.get("fieldmap"))
    scan = open_raw(raw)
    protocol, frames = parse_header(scan.xml), 0
    with (
        held_warnings() as warn,
        closing(SeriesWriter(output, keep_phase=keep_phase)) as series,
        frames_table(table) if table else nullcontext(lambda _: None) as add_row,
    ):
        setup = load_setup(settings, scan, warn)

        def deliver(image: Image) -> None:
            nonlocal frames
            if image.problem and not keep_incomplete:
                raise InputError(
                    f"{image.problem}; --keep-incomplete writes the run with zeros for what is missing"
                )
            series.add(image)
            add_row(image)
            frames += 1

        def blocks() -> Iterator[list[Readout]]:
            with progress("Correcting") as show:
                for block in scan.blocks():
                    yield block
                    show(scan.progress)

        pipeline = correct_blocks(blocks(), protocol, setup, deliver, warn)
        paths = series.write(protocol.repetition_time_s, warn, keep_incomplete=keep_incomplete)
        if report:
            draw_report(report, scan, setup)
        if save_fieldmap:
            save_map(used_map(pipeline), save_fieldmap)
        if save_gain:
            write_volume(save_gain, *per_slice(pipeline, lambda corrector: corrector.plan.recovery_gain))
    plans = [corrector.plan for corrector in pipeline.corrector.correctors().values()]
    how = (
        str(max(plans, key=lambda plan: plan.expected_error, default="blank"))
        if setup.fieldmap or setup.corrects
        else "no field map"
    )
    print(printable(f"Wrote {', '.join(map(str, paths))}: {frames} frames; {how}", 2000))
