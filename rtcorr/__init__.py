"""Real-time field correction for spiral and EPI fMRI. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtcorr.fields.concomitant import Concomitant as Concomitant
    from rtcorr.fields.harmonics import Harmonics as Harmonics
    from rtcorr.fields.terms import Field as Field
    from rtcorr.fields.terms import Terms as Terms
    from rtcorr.fields.through_plane import ThroughPlane as ThroughPlane
    from rtcorr.recon.line_phase import LinePhases as LinePhases
    from rtcorr.recon.line_phase import remove_line_phase as remove_line_phase
    from rtcorr.recon.plans import Plan as Plan
    from rtcorr.recon.plans import plan as plan
    from rtcorr.runtime.errors import InputError as InputError
    from rtcorr.runtime.errors import StreamError as StreamError
    from rtcorr.scan.image import Image as Image
    from rtcorr.scan.image import Run as Run
    from rtcorr.stream.sender import Sender as Sender
    from rtcorr.stream.subscriber import Subscriber as Subscriber
    from rtcorr.workflows.library import correct as correct

__version__ = "0.1.0"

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
    "correct": "workflows.library",
    "plan": "recon.plans",
    "remove_line_phase": "recon.line_phase",
}
if not TYPE_CHECKING:  # Type checkers cannot compute it, and go by the imports above.
    __all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtcorr' has no attribute {name!r}")
    return getattr(import_module(f"rtcorr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
