"""Who may connect."""

import ipaddress
import logging
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rtcorr.runtime.errors import InputError
from rtcorr.stream import keys
from rtcorr.stream.endpoints import Endpoint, Socket, cannot_listen, configure
from rtcorr_live.logs import log, log_fault
from rtcorr_live.options import ServeOptions

ZEROMQ = ("ingest", "publish")
"""The endpoints that keys guard. The others are plain TCP, with an allow-list."""

_MOST_CONNECTIONS = 32


class Access:
    """The service's endpoints, once each is known to be guarded."""

    def __init__(self, options: ServeOptions) -> None:
        self._keys = options.keys
        self._networks = [ipaddress.ip_network(text) for text in (options.allow or "").split(",") if text]
        self.endpoints = {name: Endpoint.parse(getattr(options, name)) for name in (*ZEROMQ, "mrd", "http")}
        for name, endpoint in self.endpoints.items():
            guard, flag = (options.keys, "--keys") if name in ZEROMQ else (options.allow, "--allow")
            if not (endpoint.loopback or guard or options.insecure):
                raise InputError(
                    f"--{name} {endpoint} would be open to anyone on the network; add {flag}, "
                    "or accept that with --insecure"
                )
        if self._keys and not (self._keys / keys.SERVER).is_file():
            raise InputError(f"{self._keys} holds no {keys.SERVER}; make it with rtcorr keys")
        self._secret = keys.read_key(self._keys / keys.SERVER, "secret")[0] if self._keys else None

    def admits(self, host: str) -> bool:
        """Return whether a plain TCP client may connect. With an allow-list, loopback must be on it too."""
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        return not self._networks or any(address in network for network in self._networks)

    def callback(self, domain: str, key: bytes) -> bool:
        """Tell ZeroMQ's authenticator whether a key is on the list, as the list is now."""
        allowed = self._keys is not None and key in keys.allowed_keys(self._keys)
        if not allowed:
            log("key refused", logging.WARNING)
        return allowed

    @contextmanager
    def context(self) -> Iterator[zmq.Context[Socket]]:
        """Yield a ZeroMQ context whose CURVE sockets admit only the listed keys."""
        with zmq.Context[Socket]() as context, ExitStack() as stack:
            if self._keys:
                authenticator = ThreadAuthenticator(context)
                authenticator.start()
                stack.callback(authenticator.stop)
                authenticator.configure_curve_callback("*", self)
            yield context

    def bind(self, context: zmq.Context[Socket], name: str, *, most_bytes: int) -> Socket:
        """Return a ROUTER that takes frames of up to `most_bytes`, and queues 8 messages from each peer."""
        link, endpoint = context.socket(zmq.ROUTER), self.endpoints[name]
        configure(link, endpoint)
        link.maxmsgsize, link.rcvhwm, link.sndhwm, link.router_mandatory = most_bytes, 8, 64, True
        if self._secret:
            link.curve_secretkey, link.curve_server = self._secret, True
        try:
            link.bind(f"tcp://{endpoint}")
        except zmq.ZMQError as error:
            link.close()
            raise cannot_listen(f"--{name}", endpoint, zmq.strerror(error.errno or 0)) from None
        self.endpoints[name] = Endpoint.parse(link.getsockopt_string(zmq.LAST_ENDPOINT))
        return link


class GuardedServer(socketserver.ThreadingTCPServer):
    """A TCP server for a bounded number of admitted clients."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, access: Access, name: str, handler: type[socketserver.BaseRequestHandler]) -> None:
        self._access, self._name, endpoint = access, name, access.endpoints[name]
        self._slots = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self.address_family = socket.AF_INET6 if endpoint.ipv6 else socket.AF_INET
        try:
            super().__init__((endpoint.host, endpoint.port), handler)
        except OSError as error:
            raise cannot_listen(f"--{name}", endpoint, error.strerror) from None
        access.endpoints[name] = Endpoint(endpoint.host, self.socket.getsockname()[1])

    def verify_request(self, request: Any, client_address: Any) -> bool:
        admitted = self._access.admits(client_address[0]) and self._slots.acquire(blocking=False)
        if not admitted:
            log("connection refused", logging.WARNING, port=self._name, peer=client_address[0])
        return admitted

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:  # The client has gone.
            pass
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log_fault("connection failed", port=self._name)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Accept clients within the block."""
        name = f"rtcorr-{self._name}"
        threading.Thread(target=self.serve_forever, args=(0.1,), name=name, daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()
