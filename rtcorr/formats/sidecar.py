"""JSON sidecars, and the files that belong with a field map under BIDS's or dcm2niix's names."""

import json
import math
import re
from pathlib import Path
from typing import Any

from rtcorr.formats.nifti import SUFFIXES, stem
from rtcorr.runtime.errors import InputError, printable

# How the name of a map or phase image ends, and how its magnitude's may.
_MAGNITUDES = (
    (r"$", ("_magnitude",)),
    (r"(phasediff|phase[12]?|fieldmap)$", ("magnitude1", "magnitude", "magnitude2")),
    (r"(_e\d+)?_ph$", ("_e1", r"\1", "")),
    (r"_fieldmaphz$", ("", "_e1")),
    (r"part-phase", ("part-mag",)),
)
_ECHO_PAIRS = (("phase1", "phase2"), ("_e1_ph", "_e2_ph"), ("echo-1_part-phase", "echo-2_part-phase"))


def read_text(path: Path) -> str:
    """Return a text file that may start with a byte-order mark, in UTF-8 or UTF-16, or be Latin-1."""
    raw = path.read_bytes()
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        return raw.decode("latin-1")


class Sidecar:
    """The JSON file beside an image. It is empty if there is none."""

    def __init__(self, image: Path) -> None:
        self.path = self.path_of(image)
        self.values: dict[str, Any] = {}
        if self.path.exists():
            try:
                self.values = json.loads(read_text(self.path), object_pairs_hook=self._without_conflicts)
            except InputError:
                raise
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"{self.path} is not valid JSON ({printable(error, 100)}); repair it"
                ) from None
            if not isinstance(self.values, dict):
                raise InputError(f"{self.path} must hold one JSON object; repair it")

    @staticmethod
    def path_of(image: Path) -> Path:
        """Return where an image's sidecar is."""
        return image.with_name(stem(image) + ".json")

    def _without_conflicts(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(pairs)
        for key, value in pairs:
            if value is not values[key] and value != values[key]:
                raise InputError(f"{self.path} gives {printable(key, 40)} twice; remove the wrong one")
        return values

    def number(self, key: str) -> float | None:
        """Return a number, which may be written as a string."""
        if (value := self.values.get(key)) is None:
            return None
        try:
            if not isinstance(value, bool) and math.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise InputError(f"{key} in {self.path} is '{printable(value, 40)}'; it must be a number")

    def echo_time_s(self, key: str) -> float | None:
        """Return an echo time."""
        if (time_s := self.number(key)) is not None and not 0 <= time_s < 0.5:
            raise InputError(f"{key} in {self.path} is {time_s:g}; give it in seconds")
        return time_s

    def lookalike(self, key: str) -> str | None:
        """Return a key that seems a misspelling of `key`, if that is absent."""
        if key in self.values:
            return None

        def close(other: str) -> bool:
            a, b = (re.sub(r"[\W_]", "", text.lower()) for text in (key, other))
            if re.sub(r"\D", "", a) != re.sub(r"\D", "", b):
                return False
            shorter = [{text, *(text[:i] + text[i + 1 :] for i in range(len(text)))} for text in (a, b)]
            return bool(shorter[0] & shorter[1])

        return next((printable(other, 40) for other in self.values if len(other) < 80 and close(other)), None)

    def missing(self, key: str) -> InputError:
        """Return the error for a key that is needed."""
        if other := self.lookalike(key):
            return InputError(f"{self.path} has '{other}' where {key} is expected; correct the spelling")
        return InputError(f"{self.path} must give {key} for this kind of field map; add it")


def _image(folder: Path, name: str) -> Path | None:
    return next((path for suffix in SUFFIXES if (path := folder / (name + suffix)).is_file()), None)


def find_magnitude(path: Path) -> Path | None:
    """Return the magnitude image that belongs to a map or a phase image."""
    name = stem(path)
    names = [
        re.sub(end, new, name, count=1) for end, news in _MAGNITUDES if re.search(end, name) for new in news
    ]
    # Siemens stores the magnitudes as the series before the phase, and the number is in the name.
    if series := Sidecar(path).number("SeriesNumber"):
        for number in re.finditer(rf"(?<![\de])0*{series:.0f}(?!\d)", name):
            earlier = f"{series - 1:0{len(number[0])}.0f}"
            for text in {earlier, earlier.lstrip("0")}:
                before = re.sub(r"(_e\d+)?_ph$", "", name[: number.start()] + text + name[number.end() :])
                names += [before + "_e1", before + "_e2", before] if name.endswith("_ph") else []
    return next((found for other in names if other != name and (found := _image(path.parent, other))), None)


def find_echo_pair(path: Path) -> tuple[Path, Path] | None:
    """Return the phase images of two echoes, given either."""
    name = stem(path)
    for pair in _ECHO_PAIRS:
        for own in pair:
            before, found, after = name.rpartition(own)
            first, second = (_image(path.parent, before + tag + after) for tag in pair)
            if found and first and second:
                return first, second
    return None


def find_maps(folder: Path) -> list[Path]:
    """Return one file of each field map in a folder."""
    images = sorted(path for path in folder.iterdir() if path.name.lower().endswith(SUFFIXES))
    return [
        path for path in images if re.search(r"(phasediff|phase2|fieldmap|fieldmaphz|_e2_ph)$", stem(path))
    ]
