"""A thread that owns one ZeroMQ socket, which other threads may only wake."""

import contextlib
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence

import zmq

from rtcorr.scan.readout import Bytes
from rtcorr.stream.endpoints import Socket
from rtcorr_live.logs import log_fault

_MESSAGES_PER_TURN = 16


class SocketLoop(ABC):
    """Handles a ROUTER's messages, and does its other work between them."""

    def __init__(self, link: Socket, name: str) -> None:
        self._link, self._name = link, name
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._stopping = False
        self.thread = threading.Thread(target=self._run, name=f"rtcorr-{name}", daemon=True)

    def wake(self) -> None:
        """Have `_work` called soon."""
        with contextlib.suppress(OSError):  # It is ringing already, or the loop is over.
            self._bell.send(b"!")

    def stop(self) -> None:
        """End the loop, give what was sent a moment to leave, and close the socket."""
        self._stopping = True
        self.wake()
        if self.thread.ident:
            self.thread.join()
        self._link.close(linger=1000)
        self._bell.close()
        self._ear.close()

    @abstractmethod
    def _handle(self, peer: bytes, frames: list[memoryview]) -> None:
        """Take one message."""

    @abstractmethod
    def _work(self) -> float:
        """Do what is due, and return for how many seconds nothing more will be."""

    def _send(self, peer: bytes, frames: Sequence[Bytes]) -> bool | None:
        """Return True if it was queued, False if the peer's queue is full, and None if it has gone."""
        try:
            self._link.send(peer, zmq.DONTWAIT | zmq.SNDMORE)
        except zmq.Again:
            return False
        except zmq.ZMQError:
            return None
        self._link.send_multipart(frames, zmq.DONTWAIT, copy=False)
        return True

    def _run(self) -> None:
        poller, pause_s = zmq.Poller(), 0.0
        poller.register(self._link, zmq.POLLIN)
        poller.register(self._ear, zmq.POLLIN)
        while not self._stopping:
            ready = dict(poller.poll(int(1e3 * pause_s)))
            if self._ear.fileno() in ready:
                self._ear.recv(4096)
            try:
                for _ in range(_MESSAGES_PER_TURN * (self._link in ready)):
                    try:
                        peer, *frames = self._link.recv_multipart(zmq.DONTWAIT, copy=False)
                    except zmq.Again:
                        break
                    self._handle(peer.bytes, [frame.buffer for frame in frames])
                pause_s = self._work()
            except Exception:  # One bad message must not take the other runs with it.
                log_fault("message failed", port=self._name)
        self._work()
