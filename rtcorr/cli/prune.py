"""``rtcorr prune``."""

import math
import shutil
from typing import Annotated

import typer

from rtcorr.cli.common import warn
from rtcorr.cli.runs import DATA, Data, RefinedFolder
from rtcorr.runtime.errors import InputError, printable


def prune(
    data: Data = DATA,
    older_than_days: Annotated[float | None, typer.Option(help="Delete runs older than this.")] = None,
    free_gb: Annotated[
        float | None, typer.Option(help="Delete the oldest runs until the disk has this much room.")
    ] = None,
    refined: RefinedFolder = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be deleted.")] = False,
) -> None:
    """Delete old recordings. Runs that are open, in use or not yet refined stay, as do all results."""
    from rtcorr.workflows.prune import prune_runs

    limits = [limit for limit in (older_than_days, free_gb) if limit is not None]
    if not limits or not all(0 <= limit < math.inf for limit in limits):
        raise InputError("say what to delete: give --older-than-days or --free-gb, as a number from 0 up")
    verdicts = prune_runs(
        data,
        refined or data / "refined",
        older_than_s=None if older_than_days is None else 86400 * older_than_days,
        free_bytes=None if free_gb is None else 1e9 * free_gb,
        dry_run=dry_run,
    )
    verb, sizes = "Would delete" if dry_run else "Deleted", []
    for verdict in verdicts:
        if verdict.kept:
            print(printable(f"Kept {verdict.run}, since {verdict.kept}"), flush=True)
        else:
            print(printable(f"{verb} {verdict.run} ({verdict.size_bytes / 1e6:.1f} MB)"), flush=True)
            sizes.append(verdict.size_bytes)
    print(f"{verb} {len(sizes)} {'run' if len(sizes) == 1 else 'runs'}, {sum(sizes) / 1e6:.1f} MB in all")
    room_gb = (shutil.disk_usage(data).free + (sum(sizes) if dry_run else 0)) / 1e9
    if free_gb is not None and room_gb < free_gb:
        warn(f"that leaves only {room_gb:.1f} GB free; refine the runs that were kept, or move them away")
