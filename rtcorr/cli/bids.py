"""``rtcorr bids``."""

import math
from pathlib import Path
from typing import Annotated

import typer

import rtcorr
from rtcorr.cli.common import KeepIncomplete, OutputFolder, tell_error, warn
from rtcorr.cli.runs import DATA, Data, RefinedFolder
from rtcorr.runtime.errors import EXPECTED, InputError, explain, printable


def bids(
    output: OutputFolder,
    subject: Annotated[str, typer.Option(help="The subject's label, such as 01.")],
    examination: Annotated[
        str | None,
        typer.Argument(
            metavar="[EXAMINATION]", help="Its ID, or that of any of its runs. By default the latest."
        ),
    ] = None,
    session: Annotated[str | None, typer.Option(help="The session's label.")] = None,
    labels: Annotated[
        Path | None,
        typer.Option(
            help='Lines such as "ep2d_bold*" = "task-rest". By default a task is named as its protocol.'
        ),
    ] = None,
    data: Data = DATA,
    refined: RefinedFolder = None,
    repetition_time: Annotated[
        float | None, typer.Option(help="Seconds per volume, in place of the headers' TR.")
    ] = None,
    keep_incomplete: KeepIncomplete = False,
) -> None:
    """Write an examination's functional runs as a raw-style BIDS data set."""
    from rtcorr.formats.bids import Labels, describe_dataset, entity
    from rtcorr.workflows.bids import BidsOptions, check_free, name_runs, pruned_runs, write_run
    from rtcorr.workflows.examinations import find_examination, read_examinations

    given = {"sub": subject, "ses": session}
    entities = [entity(key, label) for key, label in given.items() if label is not None]
    if repetition_time is not None and not 0 < repetition_time < math.inf:
        raise InputError("--repetition-time must be a positive number of seconds")
    options = BidsOptions(refined or data / "refined", repetition_time, keep_incomplete)
    examinations, unreadable = read_examinations(data)
    chosen = find_examination(examinations, examination)
    names = name_runs(chosen, Labels(labels), options, lambda text: print(printable(text)))
    if not names:
        raise InputError(f"examination {chosen.id} has no whole functional run; rtcorr runs lists the others")
    for name in pruned_runs(chosen, options.refined):
        warn(f"{name} has been pruned, so it is left out and takes no run number")
    for path in (path for path in unreadable if path.name > chosen.id):
        warn(f"{path.name} cannot be read, and is left out even if it is of this examination")
    folder = output.joinpath(*entities, "func")
    stems = {run: folder / "_".join([*entities, name]) for run, name in names.items()}
    for run, stem in stems.items():
        check_free(run, stem)
    describe_dataset(output, "raw", rtcorr.__version__, "repair it, or write elsewhere")

    failed = 0
    for run, stem in stems.items():
        warnings: list[str] = []
        try:
            images, origin = write_run(run, stem, options, warnings.append)
        except EXPECTED as error:
            tell_error(f"{run.folder.name}: {explain(error)}")
            failed += 1
            continue
        for text in dict.fromkeys(warnings):
            warn(f"{run.folder.name}: {text}")
        print(printable(f"Wrote {', '.join(map(str, images))} from {run.folder.name}, {origin}", 2000))
    if failed:
        raise InputError(f"{failed} of {len(stems)} runs failed, as told above; any others are done")
