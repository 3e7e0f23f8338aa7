"""CURVE keys. A service's folder holds ``server.secret``, and the allow-list as ``allowed/NAME.public``."""

import contextlib
import json
import os
import re
from pathlib import Path

import zmq
from zmq.utils.z85 import Z85CHARS

from rtcorr.runtime.errors import InputError, printable

_VERSION = 1
SERVER = "server.secret"


def read_key(path: Path, *names: str) -> list[bytes]:
    """Return the Z85 keys with these names."""
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
        stored = json.loads(path.read_bytes())
        keys = [stored[name].encode() for name in names]
        well_formed = all(len(key) == 40 and set(key) <= set(Z85CHARS) for key in keys)
        if stored["version"] == _VERSION and well_formed:
            return keys
    raise InputError(
        f"{path} is not the key that is needed here; a client takes the NAME.secret from rtcorr keys"
    )


def allowed_keys(folder: Path) -> set[bytes]:
    """Return the clients' public keys. A file that cannot be read admits nobody."""
    keys: set[bytes] = set()
    for path in (folder / "allowed").glob("*.public"):
        with contextlib.suppress(InputError, OSError):
            keys.update(read_key(path, "public"))
    return keys


def make_keys(folder: Path, clients: list[str]) -> list[Path]:
    """Make the server's key if there is none, and admit new clients. Return the clients' files."""
    for name in clients:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII) or f"{name}.secret" == SERVER:
            raise InputError(f"'{printable(name, 70)}' cannot name a client; use letters, digits and dashes")
        if clients.count(name) > 1 or any(p.exists() for p in _client_paths(folder, name)):
            raise InputError(
                f"the client {name} already has a key; choose another name, or delete its two files"
            )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / "allowed").mkdir(exist_ok=True)
    if not (folder / SERVER).exists():
        public, secret = zmq.curve_keypair()
        _write(folder / SERVER, public=public, secret=secret)
    (server,) = read_key(folder / SERVER, "public")
    for name in clients:
        (public, secret), (own, listed) = zmq.curve_keypair(), _client_paths(folder, name)
        _write(own, public=public, secret=secret, server=server)
        _write(listed, public=public)
    return [_client_paths(folder, name)[0] for name in clients]


def _client_paths(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.secret", folder / "allowed" / f"{name}.public"


def _write(path: Path, **keys: bytes) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump({"version": _VERSION} | {name: key.decode() for name, key in keys.items()}, file, indent=2)
