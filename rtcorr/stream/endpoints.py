"""Addresses, and the sockets of clients."""

import ipaddress
import os
import re
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import zmq

from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.readout import Bytes
from rtcorr.stream.keys import read_key

Socket = zmq.Socket[bytes]

# As plain numbers, since arithmetic on flags takes longer than sending.
_READABLE, _MORE, _LAST = int(zmq.POLLIN), int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.DONTWAIT)
_ADDRESS = re.compile(r"(?:tcp://)?(?:\[(?P<v6>[0-9a-fA-F:.]+)\]|(?P<host>[\w.*-]+)):(?P<port>[0-9]{1,5})")


@dataclass(frozen=True, slots=True)
class Endpoint:
    """A numeric address and a TCP port."""

    host: str
    port: int

    @staticmethod
    def parse(text: str) -> "Endpoint":
        """Resolve ``tcp://HOST:PORT`` or ``HOST:PORT``. A host of ``*`` stands for every interface."""
        match = _ADDRESS.fullmatch(text.strip())
        if not match or int(match["port"]) > 65535:
            raise InputError(f"'{printable(text, 80)}' is not an address; write it as tcp://HOST:PORT")
        host = match["v6"] or ("0.0.0.0" if match["host"] == "*" else match["host"])
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"the host '{printable(host, 80)}' is unknown; check its name") from None
        # IPv4 first, since scanners speak it.
        return Endpoint(str(min(found, key=lambda entry: entry[0])[4][0]), int(match["port"]))

    @property
    def loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    @property
    def ipv6(self) -> bool:
        return ":" in self.host

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.ipv6 else f"{self.host}:{self.port}"


def open_endpoint(flag: str, text: str, *, insecure: bool) -> Endpoint:
    """Return where a server with no authentication may listen."""
    endpoint = Endpoint.parse(text)
    if not (endpoint.loopback or insecure):
        raise InputError(
            f"{flag} {endpoint} would be open to anyone on the network; accept that with --insecure"
        )
    return endpoint


def cannot_listen(flag: str, endpoint: Endpoint, reason: str | None) -> InputError:
    """Return the error for an address that is taken, or not this machine's."""
    remedy = f"stop what uses it, or give another with {flag}"
    return InputError(f"cannot listen on {endpoint} ({reason}); {remedy}")


def configure(link: Socket, endpoint: Endpoint) -> None:
    """Set what both ends need: no hanging on close, and noticing a link that died without a word."""
    link.linger = 0
    link.ipv6 = endpoint.ipv6
    link.tcp_keepalive = 1
    link.tcp_keepalive_idle = 10
    link.tcp_keepalive_intvl = 2
    link.tcp_maxrt = 10_000


def send_now(link: Socket, frames: Sequence[Bytes]) -> None:
    """Queue a message without copying it, or raise ``zmq.Again`` if there is no room."""
    for frame in frames[:-1]:
        link.send(frame, _MORE, copy=False)
    link.send(frames[-1], _LAST, copy=False)


def has_message(link: Socket) -> bool:
    """Return whether a message can be received at once."""
    return bool(cast(int, link.get(zmq.EVENTS)) & _READABLE)


def connect(address: str, key: str | os.PathLike[str] | None) -> Socket:
    """Return a DEALER that connects, and reconnects, in the background."""
    endpoint = Endpoint.parse(address)
    if endpoint.host == "0.0.0.0":
        raise InputError(f"cannot connect to '{printable(address, 80)}'; give the service's own host")
    secrets = None if key is None else read_key(Path(key), "public", "secret", "server")
    link: Socket = zmq.Context.instance().socket(zmq.DEALER)
    configure(link, endpoint)
    link.rcvhwm = 64
    link.reconnect_ivl = 50
    if secrets:
        link.curve_publickey, link.curve_secretkey, link.curve_serverkey = secrets
    link.connect(f"tcp://{endpoint}")
    return link
