"""MRD's TCP protocol, as Gadgetron and python-ismrmrd-server speak it: one run per connection."""

import contextlib
import io
import logging
import socket
import socketserver
import struct
import threading
import time
import uuid
from collections import deque
from itertools import chain

import numpy as np

from rtcorr.formats.images.mrd import MrdImages
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_image import image_message
from rtcorr.formats.mrd_stream import CLOSE_MESSAGE, Message, StreamReader, text_message
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.image import Image
from rtcorr.scan.limits import MIB
from rtcorr.scan.readout import Batch, Bytes
from rtcorr_live.access import Access, GuardedServer
from rtcorr_live.logs import log
from rtcorr_live.metrics import Metrics
from rtcorr_live.options import ServeOptions
from rtcorr_live.registry import YIELDS_S, CrowdedError, Registry
from rtcorr_live.run import LiveRun
from rtcorr_live.shared import Listener

_OUTBOX_BYTES = 256 * MIB
_POLL_S = 0.005
_STALLED_S = 60.0
_RESPONSE = 7
_NOT_REALIGNED = "this port returns slices, which are not realigned; rtcorr watch --to gets realigned volumes"


class _Outbox:
    """Returns a run's images and warnings on a thread of its own, so that a slow client slows nobody."""

    def __init__(self, link: socket.socket, options: ServeOptions) -> None:
        self._link, self._options = link, options
        self._state = threading.Condition()
        self._items: deque[Image | bytes] = deque()
        self._bytes = self._count = self._dropped = 0
        self._held: list[Image] = []
        self._white: float | None = None
        self._told: set[str] = set()
        self._closing = self._changed = False
        self.run: LiveRun | None = None
        self.source: Bytes = b""
        self.sent_s = time.monotonic()
        self.thread = threading.Thread(target=self._send_all, name="rtcorr-mrd-out", daemon=True)
        self.thread.start()

    def put(self, item: Image | bytes) -> None:
        with self._state:
            if self._bytes < _OUTBOX_BYTES:
                self._items.append(item)
                self._bytes += _size(item)
            else:
                self._dropped += 1
            self._state.notify()

    def answer(self, query: int) -> None:
        self.put(struct.pack("<HQQ", _RESPONSE, query, 0))

    def changed(self) -> None:
        if self.run and (self.run.description.warnings or self.run.description.error):
            with self._state:
                self._changed = True
                self._state.notify()

    def close(self, error: str | None) -> None:
        """Send what is left, then any error as text, and the close message."""
        with self._state:
            self._closing, self._error = True, error
            self._state.notify()

    def _send_all(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                with self._state:
                    self._state.wait_for(lambda: self._items or self._closing or self._changed)
                    item, self._changed = self._items.popleft() if self._items else None, False
                    last = item is None and self._closing
                    self._bytes -= 0 if item is None else _size(item)
                if isinstance(item, bytes):
                    self._write(item)
                elif item or last:
                    self._send_image(item)
                if self.run:
                    self._tell("WRN", *self.run.description.warnings)
                    self._tell("WRN", _NOT_REALIGNED if self.run.description.realigned else None)
                    self._tell("ERR", self.run.error)
                if last:
                    lost = f"{self._dropped} images were not returned, since they were not read in time"
                    self._tell("ERR", self._error, lost if self._dropped else None)
                    self._write(CLOSE_MESSAGE)
                    return

    def _write(self, message: bytes) -> None:
        self._link.sendall(message)
        self.sent_s = time.monotonic()

    def _tell(self, level: str, *texts: str | None) -> None:
        for text in texts:
            if text and text not in self._told:
                self._told.add(text)
                self._write(text_message(Message.TEXT, f"{level} rtcorr: {text}"))

    def _send_image(self, image: Image | None) -> None:
        """Send an image, or hold it while the run's scale is unknown. None sends what is held."""
        if not self.run:
            return
        protocol, options, held = self.run.protocol, self._options, self._held
        held += [image] if image else []
        automatic = options.mrd_type == "int16" and not options.mrd_scale
        if self._white is None:
            # One slice may miss the head, so the scale waits for the whole first volume.
            whole = len({other.slice for other in held}) == protocol.declared("slice")
            if image and automatic and not whole and image.repetition == held[0].repetition:
                return
            self._white = max((float(np.abs(other.data).max()) for other in held), default=0) or None
        white, top = self._white or 1.0, 2**protocol.bits_stored - 1
        scale = None if options.mrd_type == "float" else options.mrd_scale or top / 2 / white
        for other in held:
            if scale and np.abs(other.data).max() * scale > top + 0.5:
                self._tell("WRN", "the brightest pixels are clipped in int16; lower --mrd-scale")
            self._write(image_message(other, protocol, self.source, self._count, white=white, scale=scale))
            self._count += 1
        held.clear()


def _size(item: Image | bytes) -> int:
    return 1024 + (len(item) if isinstance(item, bytes) else item.data.nbytes)


class MrdServer(GuardedServer):
    """Feeds each connection's readouts to a run, and returns its images."""

    def __init__(self, access: Access, registry: Registry, options: ServeOptions, metrics: Metrics) -> None:
        super().__init__(access, "mrd", _Handler)
        self._registry, self._options, self._metrics = registry, options, metrics
        self._links: set[socket.socket] = set()

    def hang_up(self) -> None:
        """Stop reading from every client. Their runs end with what has arrived."""
        for link in list(self._links):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RD)

    def await_clients(self, seconds: float) -> None:
        """Wait until every client has had its last message, or the time is up."""
        until_s = time.monotonic() + seconds
        while self._links and time.monotonic() < until_s:
            time.sleep(_POLL_S)

    def converse(self, link: socket.socket) -> None:
        """Serve one connection to its end."""
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        # A scanner may connect well before it scans, but not this long.
        link.settimeout(600)
        self._links.add(link)
        outbox, error = _Outbox(link, self._options), None
        try:
            self._receive(link, outbox)
        except (InputError, OSError) as problem:
            if self._registry.stopping:
                error = "the service stopped before the end of the scan"
            elif isinstance(problem, InputError):
                error = printable(problem)
            else:
                error = f"the connection failed ({problem})"
            self._metrics.refused.inc()
            log("message refused", logging.WARNING, reason=error)
        finally:
            if outbox.run:
                outbox.run.end(error)
            self._see_off(link, outbox, error)
            self._links.discard(link)

    def _receive(self, link: socket.socket, outbox: _Outbox) -> None:
        with io.BufferedReader(socket.SocketIO(link, "rb"), 1 << 16) as stream:
            if not stream.peek(1):
                return  # Somebody only checked that the port is open.
            reader = StreamReader(stream, outbox.answer)
            if (xml := reader.header()) is None:
                return
            parse_header(xml)  # A bad one is refused now, and not when the scan starts.
            batches = reader.batches()
            if reader.brings_images():
                images = reader.images()
                convert = MrdImages(xml, first := next(images))
                xml, batches = (
                    convert.xml,
                    map(Batch.pack, filter(None, map(convert, chain([first], images)))),
                )
                # The measurement's ID and the table's position, where a readout's header has them.
                outbox.source = bytes(10) + first[0][12:16] + bytes(216) + first[0][84:96]
            folder = self._registry.store.folder_for(uuid.uuid4().hex)
            listener = Listener(outbox.changed, outbox.put, resumable=False)
            sequence = self._registry.read_sequence(folder, xml)
            try:
                run = self._registry.open(folder, sequence, listener)
            except CrowdedError:
                time.sleep(YIELDS_S)
                run = self._registry.open(folder, sequence, listener)
            outbox.run = run
            outbox.changed()
            for batch in batches:
                outbox.source = outbox.source or batch.heads
                run.active_s = time.monotonic()
                while not run.offer(batch):
                    if not run.open:
                        raise InputError("the service let go of the run after a long silence; send it again")
                    time.sleep(_POLL_S)

    def _see_off(self, link: socket.socket, outbox: _Outbox, error: str | None) -> None:
        if outbox.run:
            outbox.run.done.wait()
        outbox.sent_s = time.monotonic()
        outbox.close(error)
        # Closing with unread data would reset the link, and the client could lose the last messages.
        # So read on, which also frees a client that reads nothing until it has sent everything.
        link.settimeout(_STALLED_S)
        with contextlib.suppress(OSError):
            while error and time.monotonic() - outbox.sent_s < 5 and link.recv(MIB):
                if not outbox.thread.is_alive():
                    link.shutdown(socket.SHUT_WR)
        while outbox.thread.is_alive() and time.monotonic() - outbox.sent_s < _STALLED_S:
            outbox.thread.join(1)


class _Handler(socketserver.BaseRequestHandler):
    server: MrdServer

    def handle(self) -> None:
        self.server.converse(self.request)
