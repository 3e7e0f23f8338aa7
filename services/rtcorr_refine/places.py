"""Where a run's results go: beside a named file, or in a BIDS derivative dataset."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import rtcorr
from rtcorr.formats.atomic import write_whole
from rtcorr.formats.bids import FLAGS, describe_dataset, entity
from rtcorr.formats.nifti import echo_paths, stem
from rtcorr.formats.refined import checkpoint_folder
from rtcorr.formats.text import read_text
from rtcorr.runtime.errors import InputError
from rtcorr.scan.echoes import labels

_ENDING = "_desc-rtcorr_bold"


@dataclass(frozen=True, slots=True)
class Place:
    """One run's files."""

    image: Path
    report: Path
    task: str | None = None
    """Its label, in a BIDS dataset."""
    named: bool = False
    """Whether the user chose the file's name, and so may replace another scan's result."""

    @staticmethod
    def beside(image: Path, *, named: bool = False) -> "Place":
        image = image.absolute()
        return Place(image, image.with_name(stem(image) + ".html"), named=named)

    @property
    def folder(self) -> Path:
        """For checkpoints. It is on the image's file system, so that files can be moved into place."""
        return checkpoint_folder(self.image)

    @property
    def suffix(self) -> str:
        return self.image.name[len(stem(self.image)) :]

    @property
    def confounds(self) -> Path:
        name = stem(self.image).removesuffix(_ENDING)
        return self.image.with_name(f"{name}_desc-confounds_timeseries.tsv")

    def images(self, echoes: list[int]) -> list[Path]:
        """Return each echo's file."""
        if not self.task:
            return echo_paths(self.image, echoes)
        names, several = [], any(n for n, _ in labels(echoes))
        for n, kind in labels(echoes):
            echo = f"_echo-{n + 1}" * (several and kind != "combined")
            names.append(self.image.name.replace(_ENDING, f"{echo}_desc-rtcorr{kind.title()}_bold"))
        return list(map(self.image.with_name, names))


def bids_place(root: Path, raw: Path, given: Mapping[str, str | None]) -> Place:
    """Return a run's place in a dataset. Labels that are not given are taken from the raw data's name."""
    found = {}
    for key, flag in FLAGS.items():
        named = re.search(rf"(?:^|_)({key}-[^_.]+)", raw.name)
        if label := given[key] or (named[1] if named else None):
            found[key] = entity(key, label)
        elif key in ("sub", "task"):
            raise InputError(
                f"--bids needs {flag}, unless the raw data is named like sub-01_task-rest_run-1.h5"
            )
    name, root = "_".join(found.values()), root.absolute()
    folder = root / found["sub"] / found.get("ses", "") / "func"
    task = found["task"].removeprefix("task-")
    return Place(folder / f"{name}{_ENDING}.nii.gz", root / f"{name}.html", task)


def describe_derivatives(root: Path) -> None:
    """Make `root` a derivative dataset, whose reports and confounds the validator passes over."""
    describe_dataset(root, "derivative", rtcorr.__version__, f"give --bids {root / 'derivatives/rtcorr'}")
    ignored = read_text(path).splitlines() if (path := root / ".bidsignore").exists() else []
    if lacking := [pattern for pattern in ("*.html", "*_timeseries.tsv") if pattern not in ignored]:
        write_whole(path, "\n".join([*ignored, *lacking, ""]))
