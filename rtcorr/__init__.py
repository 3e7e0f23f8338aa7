"""Real-time field correction for spiral and EPI fMRI. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtcorr.fields.concomitant import Concomitant
    from rtcorr.fields.harmonics import Harmonics
    from rtcorr.fields.terms import Field, Terms
    from rtcorr.fields.through_plane import ThroughPlane
    from rtcorr.recon.line_phase import LinePhases, remove_line_phase
    from rtcorr.recon.plans import Plan, plan
    from rtcorr.runtime.errors import InputError, StreamError
    from rtcorr.scan.image import Image, Run
    from rtcorr.stream.sender import Sender
    from rtcorr.stream.subscriber import Subscriber

__version__ = "0.1.0"
__all__ = [
    "Concomitant",
    "Field",
    "Harmonics",
    "Image",
    "InputError",
    "LinePhases",
    "Plan",
    "Run",
    "Sender",
    "StreamError",
    "Subscriber",
    "Terms",
    "ThroughPlane",
    "plan",
    "remove_line_phase",
]

# Loaded on first use, so that a consumer does not wait for the compiler that only plans need.
_HOMES = {
    "Concomitant": "fields.concomitant",
    "Field": "fields.terms",
    "Harmonics": "fields.harmonics",
    "Image": "scan.image",
    "InputError": "runtime.errors",
    "LinePhases": "recon.line_phase",
    "Plan": "recon.plans",
    "Run": "scan.image",
    "Sender": "stream.sender",
    "StreamError": "runtime.errors",
    "Subscriber": "stream.subscriber",
    "Terms": "fields.terms",
    "ThroughPlane": "fields.through_plane",
    "plan": "recon.plans",
    "remove_line_phase": "recon.line_phase",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtcorr' has no attribute {name!r}")
    return getattr(import_module(f"rtcorr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
