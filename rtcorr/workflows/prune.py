"""Deleting recordings that have served their purpose."""

import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rtcorr.formats import run_lock
from rtcorr.formats.atomic import sync
from rtcorr.formats.recording import Recording
from rtcorr.formats.refined import find_refined
from rtcorr.scan.protocol import LONGEST_PAUSE_S
from rtcorr.scan.roles import Role
from rtcorr.workflows.examinations import read_examinations, size_bytes

_DOOMED = ".pruned"


@dataclass(frozen=True, slots=True)
class Verdict:
    """What became of a run that was due."""

    run: str
    size_bytes: int
    kept: str | None = None
    """Why it stays, if it does."""


def prune_runs(
    data: Path, refined: Path, *, older_than_s: float | None, free_bytes: float | None, dry_run: bool
) -> Iterator[Verdict]:
    """Delete the runs that are older than a limit, and further ones, oldest first, until so much is free.

    A functional run goes only once it is refined. Refinement takes no other scan, so those go after the
    last functional run of their examination, which may yet be corrected anew with their map or noise.
    """
    examinations, unreadable = read_examinations(data)
    for leftover in () if dry_run else data.glob(f".*{_DOOMED}"):
        shutil.rmtree(leftover, ignore_errors=True)
    now_s, free = time.time(), shutil.disk_usage(data).free
    for examination in examinations:
        needed = any(run.ending is None for run in examination.runs)
        recent = now_s - examination.runs[-1].started_s < LONGEST_PAUSE_S
        for run in sorted(examination.runs, key=lambda run: not _awaits_refinement(run)):
            old = older_than_s is not None and now_s - run.started_s >= older_than_s
            if not old and (free_bytes is None or free >= free_bytes):
                needed = needed or _awaits_refinement(run)
                continue
            kept: str | None = None
            if run.ending is None:
                kept = "it has not ended"
            elif _awaits_refinement(run):
                kept = None if find_refined(refined, run.folder.name) else "it is not refined"
            elif needed:
                kept = "other runs of its examination remain"
            elif recent:
                kept = "its examination may go on"
            size = size_bytes(run)
            kept = kept or _delete(run.folder, data, dry_run=dry_run)
            needed = needed or bool(kept and _awaits_refinement(run))
            free += 0 if kept else size
            yield Verdict(run.folder.name, size, kept)
    yield from (Verdict(folder.name, 0, "it cannot be read") for folder in unreadable)


def _awaits_refinement(run: Recording) -> bool:
    return run.role == Role.FUNCTIONAL and not run.imageless


def _delete(folder: Path, data: Path, *, dry_run: bool) -> str | None:
    """Delete a run, or return why not.

    It leaves ``runs/`` in one step, which needs no new folder on a full disk. So a kill leaves no part of a
    run there, and the next prune deletes the rest.
    """
    if folder.is_symlink():
        return "it is a link"
    doomed = data / f".{folder.name}{_DOOMED}"
    try:
        with run_lock.alone(folder):
            if dry_run:
                return None
            folder.rename(doomed)
    except BlockingIOError:
        return "it is in use"
    except OSError as error:
        return f"it cannot be deleted ({error.strerror})"
    sync(folder.parent)
    shutil.rmtree(doomed)
    return None
