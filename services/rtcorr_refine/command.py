"""``rtcorr refine``."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcorr.cli.common import KeepIncomplete, KeepPhase, warn, with_options
from rtcorr.pipeline.config import Given, validate
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.priority import lower_priority
from rtcorr_refine.options import RefineOptions

if TYPE_CHECKING:
    from rtcorr_refine.places import Place

Label = Annotated[str | None, typer.Option(help="A BIDS label. By default it is read from RAW's name.")]


@with_options(
    refine=RefineOptions,
    main={"output", "bids", "follow", "stage", "config", "fieldmap"},
    offers=lambda name: name != "stages",
)
def refine(
    settings: Given,
    refine: Given,
    raw: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RAW]...", help="Recorded runs' folders, MRD or .dat files, or images."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The NIfTI file to write; for several runs, a folder."),
    ] = None,
    stage: Annotated[
        list[str] | None,
        typer.Option(
            help="A stage's options, such as method=svd,tolerance=0.001. Repeat it for more stages."
        ),
    ] = None,
    follow: Annotated[
        Path | None, typer.Option(help="A service's --data: refine each run as it ends, into its refined/.")
    ] = None,
    bids: Annotated[
        Path | None, typer.Option(help="A BIDS derivative dataset to write, in place of -o.")
    ] = None,
    subject: Label = None,
    session: Label = None,
    task: Label = None,
    run: Label = None,
    keep_phase: KeepPhase = False,
    keep_incomplete: KeepIncomplete = False,
) -> None:
    """Correct runs again, in stages of rising accuracy. Run it again to go on after an interruption."""
    from rtcorr.runtime.threads import usable_cores
    from rtcorr_refine import workers

    options = validate(RefineOptions, refine)
    if follow:  # A config's correction options are today's, and each recording brings its own.
        settings = settings.select((settings.keys() - settings.configured).__contains__)
    labels = {"sub": subject, "ses": session, "task": task, "run": run}
    if not bids and any(labels.values()):
        raise InputError("--subject, --session, --task and --run name files in a dataset; add --bids DIR")
    if bids and (output or follow or keep_phase):
        raise InputError("--bids cannot go with -o, --follow or --complex; leave one out")
    if bool(raw) == bool(follow):
        raise InputError("give either the runs to refine, or --follow DATA")
    if follow and not follow.is_dir():
        raise InputError(f"{follow} does not exist; give the folder that rtcorr serve has as --data")
    if follow:
        lower_priority()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if options.scheduler:
        hired = workers.cluster_workers(options.scheduler, warn)
    else:
        hired = workers.local_workers(options.workers or usable_cores())
    with hired as pool:
        from rtcorr_refine.ladder import build_ladder
        from rtcorr_refine.refinement import Order

        ladder = build_ladder(options, stage or [], settings)
        order = Order(ladder, options, keep_phase, keep_incomplete)
        if follow:
            from rtcorr_refine.follow import follow as follow_runs

            follow_runs(follow, output or follow / "refined", order, pool)
        else:
            from rtcorr_refine.batch import refine_all

            refine_all(_places(raw or [], output, bids, labels), order, pool)


def _places(
    runs: list[Path], output: Path | None, bids: Path | None, labels: dict[str, str | None]
) -> dict[Path, "Place"]:
    from rtcorr.formats.nifti import SUFFIXES
    from rtcorr_refine.places import Place, bids_place, describe_derivatives

    places: dict[Path, Place] = {}
    named = output is not None and output.name.lower().endswith(SUFFIXES)
    for raw in (path.absolute() for path in runs):
        if bids:
            place = bids_place(bids, raw, labels)
        elif output is None:
            raise InputError("say where the result goes, with -o or --bids")
        elif len(runs) == 1 and not output.is_dir():
            place = Place.beside(output, named=True)
        elif named:
            raise InputError("with several runs, -o must be a folder")
        else:
            name = raw.name if raw.is_dir() else Path(raw.name.removesuffix(".gz")).stem
            place = Place.beside(output / f"{name}.nii.gz")
        if place in places.values():
            raise InputError(
                f"two runs would both be written to {place.image}; refine them one at a time, or rename one"
            )
        places[raw] = place
    if bids:
        describe_derivatives(bids)
    return places
