"""A thread that serves one ZeroMQ socket. Other threads may wake it, or take a turn in its place."""

import contextlib
import selectors
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence

import zmq

from rtcorr.scan.readout import Bytes
from rtcorr.stream.endpoints import Socket, has_message, send_now
from rtcorr_live.logs import log_fault

_MESSAGES_PER_TURN = 16
IDLE_S = 1.0
"""The pause of a loop that has nothing due."""


class SocketLoop(ABC):
    """Handles a ROUTER's messages, and does its other work between them."""

    def __init__(self, link: Socket, name: str) -> None:
        self._link, self._name = link, name
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._stopping = False
        self._turn = threading.Lock()  # A socket may be used by any thread, but by one at a time.
        self.thread = threading.Thread(target=self._run, name=f"rtcorr-{name}", daemon=True)

    def wake(self) -> None:
        """Have `_work` called soon."""
        with contextlib.suppress(OSError):  # It is ringing already, or the loop is over.
            self._bell.send(b"!")

    def work_now(self) -> None:
        """Call `_work` on this thread if the socket is free, which is quicker than waking the loop."""
        if self._turn.acquire(blocking=False):
            try:
                if self._stopping or self._take_turn(0) >= IDLE_S:
                    return
            finally:
                self._turn.release()
        self.wake()

    def stop(self) -> None:
        """End the loop, give what was sent a moment to leave, and close the socket."""
        self._stopping = True
        self.wake()
        if self.thread.ident:
            self.thread.join()
        with self._turn:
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
            send_now(self._link, [peer, *frames])
        except zmq.Again:
            return False
        except zmq.ZMQError:
            return None
        return True

    def _run(self) -> None:
        with selectors.DefaultSelector() as selector:
            with self._turn:
                selector.register(self._link.fileno(), selectors.EVENT_READ)
            selector.register(self._ear, selectors.EVENT_READ)
            while not self._stopping:
                with self._turn:
                    pause_s = self._take_turn(_MESSAGES_PER_TURN)
                if any(key.fileobj is self._ear for key, _ in selector.select(pause_s)):
                    self._ear.recv(4096)
        with self._turn:
            self._work()

    def _take_turn(self, messages: int) -> float:
        """Handle up to so many messages, do the work, and return for how many seconds nothing is due."""
        pause_s = IDLE_S
        try:
            while messages and has_message(self._link):
                messages -= 1
                peer, *frames = self._link.recv_multipart(zmq.DONTWAIT, copy=False)
                self._handle(peer.bytes, [frame.buffer for frame in frames])
            pause_s = self._work()
        except Exception:  # One bad message must not take the other runs with it.
            log_fault("message failed", port=self._name)
        # The socket's descriptor tells only of changes, and any use of the socket may have cleared it.
        return 0.0 if has_message(self._link) else pause_s
