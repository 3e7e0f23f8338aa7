"""Reading ``--to``."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rtcorr.consumers.afni import CONTROL_PORT, Afni
from rtcorr.consumers.folder import Folder
from rtcorr.consumers.outlet import Outlet
from rtcorr.consumers.pyneal import Pyneal
from rtcorr.formats.atomic import check_writable
from rtcorr.runtime.errors import InputError, printable
from rtcorr.stream.endpoints import Endpoint

_PORTS = {"pyneal": 5555, "afni": CONTROL_PORT}


def parse_target(text: str) -> Callable[[], Outlet]:
    """Return what makes the outlets of ``folder:DIR``, ``pyneal:HOST:PORT`` or ``afni:HOST:PORT``."""
    kind, _, place = text.partition(":")
    if kind == "folder" and place:
        check_writable((folder := Path(place).expanduser()) / "001")
        return partial(Folder, folder)
    if kind not in _PORTS:
        raise InputError(
            f"--to is '{printable(text, 80)}', but must be folder:DIR, pyneal:HOST:PORT or afni:HOST:PORT"
        )
    place = place.removeprefix("//") or "127.0.0.1"
    endpoint = Endpoint.parse(place if re.search(r":\d+$", place) else f"{place}:{_PORTS[kind]}")
    return partial(Pyneal if kind == "pyneal" else Afni, endpoint)
