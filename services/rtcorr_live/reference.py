"""One reference for all runs of an examination, so that a region that is drawn once stays valid."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rtcorr.formats.nifti import write_volume
from rtcorr.formats.recording import OWN_REFERENCE
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image, Run
from rtcorr.scan.roles import Role
from rtcorr.workflows.inputs import read_reference
from rtcorr_live.store import Store


def with_reference(setup: Setup, run: Run, store: Store) -> Setup:
    """Return a run's setup with its examination's reference, if there is one yet and the user named none."""
    settings, files = setup.settings, dict(setup.files)
    if not settings.realigns:
        return setup
    if run.role != Role.FUNCTIONAL:
        files.pop("realign_to", None)
        settings = settings.model_copy(update={"realign": False, "realign_to": None})
    elif not settings.realign_to:
        earlier = [one for one in store.latest() if one.description.get("examination") == run.examination]
        for stored in sorted(earlier, key=lambda one: one.description["started_s"]):
            with suppress(InputError):  # It has none.
                if stored.role == Role.FUNCTIONAL:
                    files["realign_to"] = read_reference(path := stored.folder / OWN_REFERENCE)
                    settings = settings.model_copy(update={"realign_to": path})
                    break
    return replace(setup, settings=settings, files=files)


class OwnReference:
    """Takes the volumes of a run. If that is realigned to itself, its reference is saved in its folder."""

    def __init__(self, folder: Path, settings: Settings, warn: Warn) -> None:
        self._path, self._warn = folder / OWN_REFERENCE, warn
        self._wanted = settings.realign and not settings.realign_to
        self._reference: Image | None = None

    def __call__(self, volume: Image) -> None:
        if not (self._wanted and volume.motion):
            return
        held = self._reference
        # Only a reference has no volume before it. It is final once another has been moved to it.
        if volume.framewise_displacement_mm is None:
            self._reference = held if held and held.repetition == volume.repetition else volume
        elif held and self._path.parent.exists():
            self._wanted = False
            try:
                write_volume(self._path, held.data, held.affine)
            except (InputError, OSError) as error:
                self._warn(f"later runs will not be realigned to this one ({printable(error)})")
