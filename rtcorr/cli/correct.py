"""``rtcorr correct``."""

from collections.abc import Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.cli.common import KeepIncomplete, KeepPhase, Output, Raw, held_warnings, progress, with_options
from rtcorr.runtime.errors import InputError, printable


def _refuse_overwriting(outputs: list[Path | None], inputs: list[Path | str | None]) -> None:
    taken = {Path(path).resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(
                f"{path} is named twice, so writing it would overwrite data; choose another name"
            )
        taken.add(path.resolve())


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
    from rtcorr.cli.report import REPORT_SUFFIXES, draw_report
    from rtcorr.fieldmaps.storage import check_map_name, save_map
    from rtcorr.formats.atomic import check_writable
    from rtcorr.formats.confounds import write_confounds
    from rtcorr.formats.mrd_header import parse_header
    from rtcorr.formats.nifti import SUFFIXES, SeriesWriter, write_volume
    from rtcorr.formats.table import frames_table
    from rtcorr.pipeline.volume_chain import VolumeChain
    from rtcorr.pipeline.work import Result
    from rtcorr.scan.image import Image
    from rtcorr.scan.readout import Readout
    from rtcorr.workflows.correct import LatestPlans, correct_blocks
    from rtcorr.workflows.inputs import FILES, load_setup
    from rtcorr.workflows.scans import open_scan

    extras = (
        (report, REPORT_SUFFIXES),
        (save_fieldmap, SUFFIXES),
        (save_gain, SUFFIXES),
        (table, ()),
        (confounds, (".tsv",)),
    )
    for path, suffixes in extras:
        if path:
            check_writable(path, *suffixes)
    _refuse_overwriting([output, *(path for path, _ in extras)], [raw, *map(settings.get, FILES)])
    if save_fieldmap:
        check_map_name(save_fieldmap, settings.get("fieldmap"))
    frames = 0
    broken: Image | None = None
    with (
        held_warnings() as warn,
        closing(SeriesWriter(output, keep_phase=keep_phase)) as series,
        frames_table(table, series.order) if table else nullcontext(lambda _: None) as add_row,
    ):
        scan = open_scan(raw, warn)
        run = load_setup(settings, scan, warn).for_run(protocol := parse_header(scan.xml), warn)
        if keep_phase and run.settings.realigns:
            raise InputError("realigned volumes have no phase; leave out --complex, or give --no-realign")

        def deliver(result: Result) -> None:
            nonlocal frames, broken
            image, frames = result.image, result.sequence + 1
            broken = broken or (image if image.problem and not keep_incomplete else None)
            # The slice's number is known only once its volume is over. At the run's end, `write` refuses it.
            if broken and image.repetition > broken.repetition:
                problem = series.order().renumbered(str(broken.problem))
                raise InputError(
                    f"{problem}; --keep-incomplete writes the run with zeros for what is missing"
                )
            series.add(image)
            add_row(image)

        def blocks() -> Iterator[list[Readout]]:
            with progress("Correcting") as show:
                for block in scan.blocks():
                    yield block
                    show(scan.progress)

        correct_blocks(blocks(), run, deliver, latest := LatestPlans(run))
        stages = VolumeChain(run, latest.readout_s, confounds=bool(confounds))
        paths = series.write(protocol.repetition_time_s, warn, keep_incomplete=keep_incomplete, stages=stages)
        if confounds:
            write_confounds(confounds, stages.confounds.text(protocol.repetition_time_s))
        if report:
            draw_report(report, scan, run.setup)
        if save_fieldmap:
            save_map(latest.used_map(), save_fieldmap)
        if save_gain:
            gain = latest.volume(lambda one: one.plan.recovery_gain)
            write_volume(save_gain, gain.data, gain.affine)
    how = "no field map"
    if run.setup.fieldmap or run.setup.corrects:
        how = str(max(latest.plans.values(), key=lambda plan: plan.recipe.error, default="blank"))
    count = "1 frame" if frames == 1 else f"{frames} frames"
    print(printable(f"Wrote {', '.join(map(str, paths))}: {count}; {how}", 2000))
