"""Reading ``--to``."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rtcorr.consumers.afni import CONTROL_PORT, Afni
from rtcorr.consumers.folder import DicomFolder, Folder
from rtcorr.consumers.outlet import Outlet
from rtcorr.consumers.pyneal import Pyneal
from rtcorr.formats.atomic import check_writable
from rtcorr.runtime.errors import InputError, printable
from rtcorr.stream.endpoints import Endpoint

_PORTS = {"pyneal": 5555, "afni": CONTROL_PORT}
_FOLDERS: dict[str, Callable[[Path], Outlet]] = {
    "folder": Folder,
    "dicom": partial(DicomFolder, mosaic=True),
    "dicom-slices": partial(DicomFolder, mosaic=False),
}


def parse_target(text: str) -> Callable[[], Outlet]:
    """Return what makes the outlets of a target such as ``dicom:DIR`` or ``pyneal:HOST:PORT``."""
    kind, _, place = text.partition(":")
    if kind in _FOLDERS and place:
        check_writable((folder := Path(place).expanduser()) / "001")
        return partial(_FOLDERS[kind], folder)
    if kind not in _PORTS:
        raise InputError(
            f"--to is '{printable(text, 80)}', but must be folder:DIR, dicom:DIR, dicom-slices:DIR, "
            "pyneal:HOST:PORT or afni:HOST:PORT"
        )
    place = place.removeprefix("//") or "127.0.0.1"
    endpoint = Endpoint.parse(place if re.search(r":\d+$", place) else f"{place}:{_PORTS[kind]}")
    return partial(Pyneal if kind == "pyneal" else Afni, endpoint)
