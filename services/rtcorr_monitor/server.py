"""Serving the pages. Bokeh's browser code comes from its own wheel, so no internet is needed."""

import asyncio
import logging
import signal
import socket
from functools import partial

from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import RequestHandler

from rtcorr.runtime.errors import InputError, printable
from rtcorr.stream.endpoints import Endpoint, cannot_listen, open_endpoint
from rtcorr_monitor.board import Board
from rtcorr_monitor.options import MonitorOptions
from rtcorr_monitor.page import Page

# A page sends only clicks.
_MESSAGE_BYTES = 1 << 20


class _Health(RequestHandler):
    def get(self) -> None:
        self.write("ok\n")


def run_server(options: MonitorOptions) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    endpoint = open_endpoint("--http", options.http, insecure=options.insecure)
    board = Board(options)
    try:
        listeners = bind_sockets(endpoint.port, endpoint.host)
    except OSError as error:
        raise cannot_listen("--http", endpoint, error.strerror) from None
    settings.resources.set_value("server")
    logging.getLogger("tornado.access").disabled = True
    with board:
        asyncio.run(_serve(board, listeners, Endpoint(endpoint.host, listeners[0].getsockname()[1])))


async def _serve(board: Board, listeners: list[socket.socket], endpoint: Endpoint) -> None:
    application = BokehTornado(
        {"/": partial(Page, board)},
        extra_patterns=[("/healthz", _Health)],
        extra_websocket_origins=_origins(board.options, endpoint),
        websocket_max_message_size_bytes=_MESSAGE_BYTES,
    )
    http = HTTPServer(application)
    http.add_sockets(listeners)
    BaseServer(IOLoop.current(), application, http).start()
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    print(f"The dashboard is at http://{endpoint}/", flush=True)
    await stop.wait()
    # Leaving the loop cancels any update that is on its way to a page, which Bokeh would log as a fault.
    logging.disable(logging.ERROR)


def _origins(options: MonitorOptions, endpoint: Endpoint) -> list[str]:
    """Return the names that a page may be opened by. Another site's page can then not read the images."""
    if endpoint.ipv6:
        raise InputError("the dashboard cannot listen on IPv6; give --http an IPv4 address")
    written = options.http.removeprefix("tcp://").rpartition(":")[0].replace("*", "localhost")
    hosts = {endpoint.host, written, "localhost", "127.0.0.1"}
    if not endpoint.loopback:
        hosts.add(socket.gethostname())
    others = [name.strip().lower() for name in (options.origins or "").split(",") if name.strip()]
    for name in others:
        host, _, port = name.partition(":")
        if not (host and (port or "0").isdecimal()) or "/" in name:
            raise InputError(f"--origins has '{printable(name, 60)}'; write it as HOST:PORT")
    return [f"{host.lower()}:{endpoint.port}" for host in hosts] + others
