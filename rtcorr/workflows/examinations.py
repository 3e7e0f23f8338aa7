"""A service's recorded runs, grouped by examination."""

from dataclasses import dataclass, field
from pathlib import Path

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.recording import Recording
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import continues


@dataclass(slots=True, eq=False)
class Examination:
    """All scans of one subject's visit."""

    id: str
    """That of its first run."""
    runs: list[Recording] = field(default_factory=list)
    """In the order in which they began."""


def started_s(run: Recording) -> float:
    """Return the Unix time at which a run began. Its ID gives only whole seconds."""
    return float(run.description["started_s"])


def size_bytes(run: Recording) -> int:
    """Return the size of a run's files."""
    return sum(file.stat().st_size for file in run.folder.iterdir())


def read_examinations(data: Path) -> tuple[list[Examination], dict[Path, str]]:
    """Return the examinations in a service's folder, oldest first, and why any run cannot be read.

    A run that does not name its examination is placed by its header's identifiers and its time.
    """
    root, runs, unreadable = data / "runs", [], {}
    if not root.is_dir():
        raise InputError(f"{root} does not exist; give the folder that rtcorr serve had as --data")
    for folder in sorted(root.iterdir()):
        try:
            run = Recording(folder)
            runs.append((started_s(run), run, parse_header(run.xml).examination))
        except (ValueError, TypeError, OSError) as error:
            unreadable[folder] = str(error)

    examinations: dict[str, Examination] = {}
    current, identifiers, last_s = "", dict[str, str](), 0.0
    for start_s, run, own in sorted(runs, key=lambda entry: entry[0]):
        follows = current and continues(identifiers, own, start_s - last_s)
        name = str(run.description.get("examination") or (current if follows else run.folder.name))
        identifiers = {**identifiers, **own} if name == current else dict(own)
        current, last_s = name, start_s
        examinations.setdefault(name, Examination(name)).runs.append(run)
    return list(examinations.values()), unreadable


def find_examination(examinations: list[Examination], name: str | None) -> Examination:
    """Return the examination with this ID, or with a run of this ID. With none, that of the latest run."""
    if not examinations:
        raise InputError("no run is recorded there; give the folder that rtcorr serve had as --data")
    if name is None:
        return max(examinations, key=lambda one: started_s(one.runs[-1]))
    for one in examinations:
        if Path(name).name in (one.id, *(run.folder.name for run in one.runs)):
            return one
    raise InputError(f"there is no examination or run {name}; rtcorr runs lists them")
