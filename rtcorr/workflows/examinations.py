"""A service's recorded runs, grouped by examination."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from rtcorr.formats.recording import Recording
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import continues, same_examination

_REMEMBERED = 32


@dataclass(slots=True, eq=False)
class Examination:
    """All scans of one subject's visit."""

    id: str
    """That of its first run."""
    runs: list[Recording] = field(default_factory=list)
    """In the order in which they began."""


class Examinations:
    """Names each run's examination, by the ID of its first run. Runs come in the order of their starts."""

    def __init__(self) -> None:
        # The latest last, each with its identifiers and the start of its latest run.
        self._known: dict[str, tuple[dict[str, str], float]] = {}

    def of(self, run: str, start_s: float, own: Mapping[str, str], named: str | None = None) -> str:
        """Return the examination that a run has `named`, or else that of its identifiers and time."""
        known = self._known
        matches = [name for name, (ids, _) in known.items() if same_examination(ids, own)]
        latest = next(reversed(known), None)
        if latest and continues(known[latest][0], own, start_s - known[latest][1]):
            matches.append(latest)
        name = named or (matches[-1] if matches else run)
        known[name] = (known.pop(name, ({}, 0))[0] | dict(own), start_s)
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return name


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
            runs.append((run.started_s, run, run.protocol.examination))
        except (ValueError, TypeError, OSError) as error:
            unreadable[folder] = str(error)

    examinations, places = dict[str, Examination](), Examinations()
    for start_s, run, own in sorted(runs, key=lambda entry: entry[0]):
        name = places.of(run.folder.name, start_s, own, str(run.description.get("examination") or ""))
        examinations.setdefault(name, Examination(name)).runs.append(run)
    return list(examinations.values()), unreadable


def find_examination(examinations: list[Examination], name: str | None) -> Examination:
    """Return the examination with this ID, or with a run of this ID. With none, that of the latest run."""
    if not examinations:
        raise InputError("no run is recorded there; give the folder that rtcorr serve had as --data")
    if name is None:
        return max(examinations, key=lambda one: one.runs[-1].started_s)
    for one in examinations:
        if Path(name).name in (one.id, *(run.folder.name for run in one.runs)):
            return one
    raise InputError(f"there is no examination or run {name}; rtcorr runs lists them")
