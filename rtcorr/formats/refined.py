"""Finding what ``rtcorr refine --follow`` has made of a recorded run. docs/refinement.md gives the keys."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from xxhash import xxh3_128

from rtcorr.formats.nifti import echo_paths, stem
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.errors import InputError

VERSION = 1
KEY = "RTCorr"
"""The sidecar's key for what made the image."""


@dataclass(frozen=True, slots=True)
class Refined:
    """A finished result."""

    files: dict[int, Path]
    """By echo."""
    mapped: bool
    """Whether a field map was applied."""
    period_s: float | None
    warnings: list[str]


def checkpoint_folder(image: Path) -> Path:
    """Return the folder that lies beside an image for as long as its refinement is unfinished."""
    return image.with_name(f".{stem(image)}.refine")


def file_digest(path: Path) -> str:
    """Return a file's XXH3-128."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxh3_128).hexdigest()


def find_refined(folder: Path, run: str) -> Refined | None:
    """Return a run's result in a folder, if it is of the whole run, past its last stage, and undamaged."""
    image = folder / f"{run}.nii.gz"
    with suppress(InputError, OSError, KeyError, TypeError):
        facts = (sidecar := Sidecar(image)).values[KEY]
        if facts["FormatVersion"] > VERSION or facts["Source"] != run or facts.get("Partial"):
            return None
        files = dict(zip(facts["Echoes"], echo_paths(image, facts["Echoes"]), strict=True))
        if not checkpoint_folder(image).exists() and [*map(file_digest, files.values())] == facts["FileXXH3"]:
            mapped = bool(facts["FieldMapSHA256"]) and facts["Method"] != "none"
            return Refined(files, mapped, sidecar.number("RepetitionTime"), facts["Warnings"])
    return None
