"""JSON sidecars, with BIDS's inheritance."""

import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtcorr.formats.nifti import SUFFIXES, stem
from rtcorr.formats.text import read_text
from rtcorr.runtime.errors import InputError, as_input_error, printable


class Sidecar:
    """The JSON file beside an image. It is empty if there is none.

    With `inherit`, an image in a BIDS dataset also has the keys of the sidecars above it that apply to it.
    The lowest file's value wins. With `values`, no file is read.
    """

    def __init__(
        self, image: Path, *, inherit: bool = False, values: Mapping[str, Any] | None = None
    ) -> None:
        self.path = self.path_of(image)
        self.values: dict[str, Any] = dict(values or {})
        self._sources: dict[str, Path] = {}
        if values is not None:
            return
        inherited = _inherited_sidecars(image) if inherit else []
        for path in [*inherited, self.path] if self.path.exists() else inherited:
            for key, value in _read_object(path).items():
                earlier = self._sources.get(key)
                if earlier and self.values[key] != value and not _overrides(path, earlier):
                    raise InputError(
                        f"{earlier} and {path} both apply to {image}, and differ in {printable(key, 40)}; "
                        "remove the wrong one"
                    )
                self.values[key], self._sources[key] = value, path

    @staticmethod
    def path_of(image: Path) -> Path:
        """Return where an image's sidecar is."""
        return image.with_name(stem(image) + ".json")

    def source(self, key: str) -> Path:
        """Return the file that gives a key, or else the one to add it to."""
        return self._sources.get(key, self.path)

    def text(self, key: str) -> str:
        """Return a value as text, which is empty if the key is absent."""
        return str(self.values.get(key) or "").strip()

    def number(self, key: str) -> float | None:
        """Return a number, which may be written as a string."""
        value = self.values.get(key)
        return None if value is None else self._as_number(key, value)

    def numbers(self, key: str) -> tuple[float, ...] | None:
        """Return a list of numbers."""
        if (values := self.values.get(key)) in (None, []):
            return None
        if not isinstance(values, list):
            raise InputError(
                f"{key} in {self.source(key)} is '{printable(values, 40)}'; it must be a list of numbers"
            )
        return tuple(self._as_number(key, value) for value in values)

    def _as_number(self, key: str, value: Any) -> float:
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool) and math.isfinite(number := float(value)):
                return number
        raise InputError(f"{key} in {self.source(key)} is '{printable(value, 40)}'; it must be a number")

    def echo_time_s(self, key: str) -> float | None:
        """Return an echo time."""
        if (time_s := self.number(key)) is not None and not 0 <= time_s < 0.5:
            raise InputError(f"{key} in {self.source(key)} is {time_s:g}; give it in seconds")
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
            return InputError(
                f"{self.source(other)} has '{other}' where {key} is expected; correct the spelling"
            )
        return InputError(f"{self.path} must give {key} for this kind of field map; add it")


def _read_object(path: Path) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(pairs)
        for key, value in pairs:
            if value is not values[key] and value != values[key]:
                raise InputError(f"{path} gives {printable(key, 40)} twice; remove the wrong one")
        return values

    with as_input_error(f"{path} is not valid JSON", "repair it", ValueError, RecursionError):
        values = json.loads(read_text(path), object_pairs_hook=without_conflicts)
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold one JSON object; repair it")
    return values


def _inherited_sidecars(image: Path) -> list[Path]:
    """Return the sidecars that a BIDS image inherits from, the dataset's top first.

    One applies if it has the image's suffix, and no entity that the image lacks. The top is the folder that
    holds the subject's, or else the nearest with a dataset_description.json.
    """
    *entities, suffix = stem(image).split("_")
    if not entities or not entities[0].startswith("sub-"):
        return []
    # Links are not followed: git-annex keeps an image's content elsewhere, under another name.
    folders = list(Path(os.path.normpath(image.absolute())).parents)
    tops = [folder.parent for folder in folders if folder.name == entities[0]]
    tops += [folder for folder in folders if (folder / "dataset_description.json").exists()]
    if not tops:
        return []
    return [
        path
        for folder in reversed(folders[: folders.index(tops[0]) + 1])
        for path in sorted(folder.glob("*.json"), key=lambda path: (path.name.count("_"), path.name))
        if path.stem.split("_")[-1] == suffix
        and set(path.stem.split("_")[:-1]) <= set(entities)
        # One with an image beside it is that image's own.
        and not any(path.with_name(path.stem + ending).exists() for ending in SUFFIXES)
    ]


def _overrides(later: Path, earlier: Path) -> bool:
    """Return whether a sidecar lies lower than an earlier one, or names all of its entities and more."""
    return later.parent != earlier.parent or set(later.stem.split("_")) > set(earlier.stem.split("_"))
