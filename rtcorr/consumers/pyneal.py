"""Pyneal's scanner protocol, over a ZeroMQ PAIR."""

import json

import nibabel
import numpy as np
import zmq

from rtcorr.consumers.outlet import PATIENCE_S, Outlet, Volume
from rtcorr.runtime.errors import StreamError
from rtcorr.stream.endpoints import Endpoint, Socket, configure


class Pyneal(Outlet):
    """Sends a greeting, then each volume in RAS+ order after a JSON header. Each gets a reply."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._link: Socket = zmq.Context.instance().socket(zmq.PAIR)
        configure(self._link, endpoint)
        for option in (zmq.RCVTIMEO, zmq.SNDTIMEO):
            self._link.set(option, int(1e3 * PATIENCE_S))
        self._link.connect(f"tcp://{endpoint}")

    def send(self, volume: Volume) -> None:
        if volume.index == 0:
            remedy = "start Pyneal before the run, and check its pynealScannerPort"
            self._exchange(remedy, b"hello from rtcorr")
        if not volume.repetition_time_s:
            raise StreamError("Pyneal needs TR, and the run's header has none; add it in the converter")
        image = nibabel.as_closest_canonical(nibabel.Nifti1Image(volume.magnitude, volume.affine))
        data = np.ascontiguousarray(image.dataobj, np.float32)
        header = {
            "volIdx": volume.index,
            "dtype": "float32",
            "shape": data.shape,
            "affine": json.dumps(image.affine.tolist()),
            "TR": str(volume.repetition_time_s),
        }
        remedy = f"check that it still runs, and that its numTimepts is above {volume.index}"
        self._exchange(remedy, json.dumps(header).encode(), data.tobytes())

    def close(self) -> None:
        self._link.close()

    def _exchange(self, remedy: str, *frames: bytes) -> None:
        try:
            self._link.send_multipart(frames)
            self._link.recv()
        except zmq.Again:
            raise StreamError(f"Pyneal has not answered for {PATIENCE_S:g} s; {remedy}") from None
