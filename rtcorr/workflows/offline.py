"""Correcting a stored scan into files, for ``rtcorr correct`` and `rtcorr.correct`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from rtcorr.fieldmaps.storage import check_map_name, save_map
from rtcorr.formats.atomic import check_writable, write_whole
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.nifti import SUFFIXES, write_volume
from rtcorr.formats.series_writer import SeriesWriter, incomplete_run
from rtcorr.formats.table import frames_table
from rtcorr.pipeline.volume_chain import VolumeChain
from rtcorr.pipeline.work import Result
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.readout import Readout
from rtcorr.workflows.correct import LatestPlans, correct_blocks
from rtcorr.workflows.inputs import FILES, load_setup
from rtcorr.workflows.report import REPORT_SUFFIXES, draw_report
from rtcorr.workflows.scans import open_scan


class Outputs(NamedTuple):
    """What to write, as the flags of ``rtcorr correct`` say."""

    images: Path
    report: Path | None
    fieldmap: Path | None
    gain: Path | None
    table: Path | None
    confounds: Path | None
    keep_phase: bool
    keep_incomplete: bool


def correct_to_files(
    raw: Path, out: Outputs, settings: Mapping[str, Any], warn: Warn,
    show: Callable[[float], None] = lambda fraction: None,
) -> tuple[list[Path], str]:  # fmt: skip
    """Return each echo's file, and a summary of how it was made. `show` hears of the progress."""
    _check(out, raw, settings)
    frames = 0
    broken: Image | None = None
    with (
        closing(SeriesWriter(out.images, keep_phase=out.keep_phase)) as series,
        frames_table(out.table, series.order) if out.table else nullcontext(lambda _: None) as add_row,
    ):
        scan = open_scan(raw, warn, settings)
        run = load_setup(settings, scan, warn).for_run(protocol := parse_header(scan.xml), warn)
        if out.keep_phase and run.settings.realigns:
            raise InputError("realigned volumes have no phase; leave out --complex, or give --no-realign")

        def deliver(result: Result) -> None:
            nonlocal frames, broken
            image, frames = result.image, result.sequence + 1
            broken = broken or (image if image.problem and not out.keep_incomplete else None)
            # The slice's number is known only once its volume is over. At the run's end, `write` refuses it.
            if broken and image.repetition > broken.repetition:
                raise incomplete_run(series.order().renumbered(str(broken.problem)))
            series.add(image)
            add_row(image)

        def blocks() -> Iterator[list[Readout]]:
            for block in scan.blocks():
                yield block
                show(scan.progress)

        correct_blocks(blocks(), run, deliver, latest := LatestPlans(run))
        stages = VolumeChain(run, latest.readout_s, confounds=bool(out.confounds))
        paths = series.write(
            protocol.repetition_time_s, warn, keep_incomplete=out.keep_incomplete, stages=stages
        )
        if out.confounds:
            write_whole(out.confounds, stages.confounds.text(run.protocol.repetition_time_s))
        if out.report:
            draw_report(out.report, scan, run.setup)
        if out.fieldmap:
            save_map(latest.used_map(), out.fieldmap)
        if out.gain:
            gain = latest.volume(lambda one: one.plan.recovery_gain)
            write_volume(out.gain, gain.data, gain.affine)
    how = "no field map"
    if run.setup.fieldmap or run.setup.corrects:
        how = str(max(latest.plans.values(), key=lambda plan: plan.recipe.error, default="blank"))
    return paths, f"1 frame; {how}" if frames == 1 else f"{frames} frames; {how}"


def _check(out: Outputs, raw: Path, settings: Mapping[str, Any]) -> None:
    """Refuse, before any work, files that could not be written or would replace others."""
    taken = {Path(path).resolve() for path in (raw, *map(settings.get, FILES)) if path}
    files = (
        (out.report, REPORT_SUFFIXES), (out.fieldmap, SUFFIXES), (out.gain, SUFFIXES), (out.table, ()),
        (out.confounds, (".tsv",)),
    )  # fmt: skip
    for path, suffixes in files:
        if path:
            check_writable(path, *suffixes)
    for path in filter(None, (out.images, *(path for path, _ in files))):
        if path.resolve() in taken:
            raise InputError(
                f"{path} is named twice, so writing it would overwrite data; choose another name"
            )
        taken.add(path.resolve())
    if out.fieldmap:
        check_map_name(out.fieldmap, settings.get("fieldmap"))
