"""Real-time field correction for spiral and EPI fMRI. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtcorr.recon.plans import Plan, plan
    from rtcorr.runtime.errors import InputError, StreamError
    from rtcorr.scan.image import Image, Run
    from rtcorr.stream.sender import Sender
    from rtcorr.stream.subscriber import Subscriber

__version__ = "0.1.0"
__all__ = ["Image", "InputError", "Plan", "Run", "Sender", "StreamError", "Subscriber", "plan"]

# Loaded on first use, so that a consumer does not wait for the compiler that only plans need.
_HOMES = {
    "Image": "scan.image",
    "InputError": "runtime.errors",
    "Plan": "recon.plans",
    "Run": "scan.image",
    "Sender": "stream.sender",
    "StreamError": "runtime.errors",
    "Subscriber": "stream.subscriber",
    "plan": "recon.plans",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtcorr' has no attribute {name!r}")
    return getattr(import_module(f"rtcorr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
