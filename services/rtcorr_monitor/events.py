"""The task's regressor, from a BIDS events file as people and spreadsheets save it."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import gammainc

from rtcorr.formats.text import read_text
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError, as_input_error, printable

# An event with no duration counts as a short one.
_SHORTEST_S = 0.1
_ABSENT = ("", "n/a", "na", "nan")
_REMEDY = "give it the columns onset and duration, in seconds"


@dataclass(frozen=True, slots=True, eq=False)
class Task:
    """All of a file's events, as one condition. Times count from the start of the run's first volume."""

    name: str
    onsets_s: Real
    durations_s: Real

    def __call__(self, time_s: float) -> float:
        """Return the expected BOLD response by the canonical double-gamma model. A long block reaches 1."""

        def rise(since_s: Real) -> float:
            since_s = np.maximum(since_s, 0)
            return float(np.sum(gammainc(6, since_s) - gammainc(16, since_s) / 6) * 6 / 5)

        ends_s = self.onsets_s + np.maximum(self.durations_s, _SHORTEST_S)
        return rise(time_s - self.onsets_s) - rise(time_s - ends_s)


def read_task(path: Path) -> Task:
    """Read a table whose cells are parted by tabs, semicolons, commas or spaces. Titles are passed over."""
    lines = read_text(path).splitlines()
    with as_input_error(f"{path} is not a BIDS events file", _REMEDY, csv.Error):
        start, delimiter, names = _header(lines, path)
        rows = list(_rows(lines[start + 1 :], delimiter, strict=True))
    events_s = []
    for number, cells in rows:
        # A spreadsheet's #N/A is no comment.
        if not any(cells) or re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0]):
            continue
        where = f"line {start + 1 + number} of {path}"
        # Between spaces, an empty cell or one of two words would shift the columns after it.
        shifted = delimiter == " " and len(cells) != len(names) and {*names[:2]} != {"onset", "duration"}
        overlong = delimiter == "," and any(cells[len(names) :])
        if shifted or overlong or len(cells) <= max(map(names.index, ("onset", "duration"))):
            raise InputError(f"{where} has {len(cells)} cells for {len(names)} columns; part them with tabs")
        onset, duration = (cells[names.index(name)] for name in ("onset", "duration"))
        duration_s = 0.0 if duration.lower() in _ABSENT else _seconds(duration, delimiter, where)
        if duration_s < 0:
            raise InputError(f"{where} has a duration of {duration_s:g} s; give 0 or more")
        events_s.append((_seconds(onset, delimiter, where), duration_s))
    if not events_s:
        raise InputError(f"{path} holds no event; add some, or leave out --events")
    onsets_s, durations_s = np.transpose(events_s)
    return Task(path.name, onsets_s, durations_s)


def _header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """Return the index of the line that names the columns, its delimiter, and the names in lower case."""
    for index, line in enumerate(lines):
        for delimiter in "\t;, ":
            [(_, cells)] = _rows([line], delimiter)
            names = [re.sub(r"\s*[(\[]s(ec)?[)\]]$", "", cell.lower()) for cell in cells]
            if names.count("onset") == names.count("duration") == 1 and not line.startswith("#"):
                return index, delimiter, names
    raise InputError(f"{path} has no line that names onset and duration, once each; {_REMEDY}")


def _rows(lines: list[str], delimiter: str, *, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's last line, counted from 1, and its cells. `strict` refuses an unclosed quote."""
    lines = [" ".join(line.split()) if delimiter == " " else line.rstrip(" ") for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _seconds(text: str, delimiter: str, where: str) -> float:
    """Return a number, which may have a decimal comma unless that could also mark thousands."""
    ambiguous = delimiter != ";" and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text)
    try:
        seconds = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        seconds = math.nan
    if ambiguous or not math.isfinite(seconds):
        raise InputError(f"{where} has '{printable(text, 40)}' for a time; write seconds, as in 1234.5")
    return seconds
