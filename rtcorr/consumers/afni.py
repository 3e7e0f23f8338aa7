"""AFNI's real-time protocol, as its README.realtime gives it. The ports there are out of date."""

import socket
import time
from dataclasses import replace

import numpy as np
from nibabel.orientations import aff2axcodes

from rtcorr.consumers.outlet import PATIENCE_S, Outlet, Volume
from rtcorr.runtime.errors import StreamError
from rtcorr.scan.geometry import FLIP
from rtcorr.stream.endpoints import Endpoint

CONTROL_PORT = 7961

_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


class Afni(Outlet):
    """Names the data port, which is the one below the control port, then sends commands and bare voxels."""

    def __init__(self, control: Endpoint) -> None:
        data = replace(control, port=control.port - 1)
        with _connect(control) as link:
            link.sendall(f"tcp:{data.host}:{data.port}\0".encode())
        self._link = _connect(data)

    def send(self, volume: Volume) -> None:
        try:
            if volume.index == 0:
                self._link.sendall(_commands(volume))
            self._link.sendall(volume.magnitude.astype("<f4").tobytes("F"))
        except OSError as error:
            raise StreamError(
                f"AFNI stopped taking data ({error.strerror or error}); check its terminal and AFNI_TRUSTHOST"
            ) from None

    def close(self) -> None:
        self._link.close()


def _connect(endpoint: Endpoint) -> socket.socket:
    """AFNI listens on each port only when it is ready for it."""
    until_s = time.monotonic() + PATIENCE_S
    while True:
        try:
            return socket.create_connection((endpoint.host, endpoint.port), PATIENCE_S)
        except OSError as error:
            if time.monotonic() > until_s:
                raise StreamError(
                    f"AFNI does not listen on {endpoint} ({error.strerror or error}); start it with afni -rt"
                ) from None
            time.sleep(0.05)


def _commands(volume: Volume) -> bytes:
    shape, affine = volume.magnitude.shape, volume.affine
    if shape[2] < 2:
        raise StreamError("AFNI cannot take a single slice; scan two or more")
    towards = aff2axcodes(affine)
    starts = [_OPPOSITE[code] for code in towards]
    # Each axis's first voxel is given as a distance towards the side from which the axis starts.
    first_mm = [affine["RLAPSI".index(code) // 2, 3] * (1 if code in "RAS" else -1) for code in starts]
    sides = [code if mm >= 0 else _OPPOSITE[code] for mm, code in zip(first_mm, starts, strict=True)]
    lines = [
        "ACQUISITION_TYPE 3D+t",
        *([f"TR {volume.repetition_time_s:g}"] if volume.repetition_time_s else []),
        "XYMATRIX {} {} {}".format(*shape),
        "XYFOV {:.4f} {:.4f} {:.4f}".format(*np.linalg.norm(affine[:3, :3], axis=0) * shape),
        "XYZAXES " + " ".join(f"{start}-{end}" for start, end in zip(starts, towards, strict=True)),
        "XYZFIRST " + " ".join(f"{abs(mm):.4f}{side}" for mm, side in zip(first_mm, sides, strict=True)),
        "OBLIQUE_XFORM " + " ".join(f"{value:.6f}" for value in (FLIP @ affine).ravel()),
        "DATUM float",
        "BYTEORDER LSB_FIRST",
    ]
    return "\n".join(lines).encode() + b"\n\0"
