"""The stages that a run goes through, and which of them are worth running."""

import re
from collections.abc import Sequence
from typing import Any

from rtcorr.pipeline.config import Given, validate
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.errors import InputError, printable
from rtcorr_refine.options import RefineOptions
from rtcorr_refine.work import Grade

StageOptions = dict[str, Any]

# More levels add little once the live shortcuts cause most of the error, so the third stage drops them.
_DEFAULT: list[StageOptions] = [
    {"levels": 32},
    {"levels": 128},
    {"method": "svd", "tolerance": 5e-4, "coil_shortcuts": False},
    {"method": "iterative"},
]
_DEFAULT_FROM_IMAGES: list[StageOptions] = [{"levels": 128}]
# Errors closer than this factor count as equal.
_TIE = 1.1


def build_ladder(options: RefineOptions, texts: Sequence[str], settings: Given) -> list[Given]:
    """Return each stage's options, over `settings`. `texts` are the ``--stage`` flags.

    A method or level count in a config file or a recording is the live service's, and is no default here.
    """
    flags = {key: value for key, value in settings.items() if key not in settings.configured}
    own = bool(texts) or "levels" in flags
    stages: list[StageOptions] = []
    if options.levels and ("levels" in flags or not own):
        stages += [{"levels": count} for count in options.levels.split(",")]
    stages += [_parse(text) for text in texts] if own else options.stages or []
    if not stages:
        stages = [{}] if "method" in flags else _DEFAULT_FROM_IMAGES if options.from_images else _DEFAULT
    base = {**settings, "method": flags.get("method", "auto"), "levels": None}
    validate(Settings, base)
    ladder = []
    for number, stage in enumerate(stages, 1):
        changes = {key.replace("-", "_"): value for key, value in stage.items()}
        merged = base | changes
        checked = validate(Settings, merged, f"stage {number}")
        values = {key: _absolute(getattr(checked, key)) for key in merged}
        ladder.append(Given(values, settings.configured - changes.keys()))
    return ladder


def _absolute(value: Any) -> Any:
    """Workers may have another working folder."""
    return value.absolute() if hasattr(value, "absolute") else value


def _parse(text: str) -> StageOptions:
    pairs = [part.partition("=") for part in re.split(r",(?=\s*[\w-]+\s*=)", text)]
    if not all(sign for _, sign, _ in pairs):
        raise InputError(f"--stage is '{printable(text, 60)}', but must be like method=svd,tolerance=0.001")
    return {key.strip(): value.strip() for key, _, value in pairs}


def keeping_jacobian(stages: list[Settings], live: Settings | None) -> list[Settings]:
    """Return the stages' settings, such that a named method keeps an earlier one's Jacobian and its limit."""
    kept, applied = [], bool(live and _applies_jacobian(live))
    for stage in stages:
        named = stage.jacobian == "auto" and stage.method not in ("auto", "none")
        kept.append(stage.model_copy(update={"jacobian": "full"}) if applied and named else stage)
        applied |= _applies_jacobian(stage)
    return kept


def _applies_jacobian(settings: Settings) -> bool:
    return settings.request.spiral_jacobian and settings.method != "none"


def is_better(stage: Grade, rival: Grade, *, last: bool) -> bool:
    """Return whether a stage is worth running, when a result with the same aim exists.

    A gain within the sampling error is not worth a stage, except at the top of the ladder: that is the
    result that the user asked for. A solver beats one pass, and one pass with a spiral's Jacobian beats one
    without, since each is held to a better yardstick.
    """
    if (solved := stage.method == "iterative") != (rival.method == "iterative"):
        return solved
    if stage.spiral_jacobian != rival.spiral_jacobian:
        return stage.spiral_jacobian
    if stage.error is None:
        new, old = stage.map_error_hz, rival.map_error_hz
    elif rival.error is None:
        return True
    else:
        new, old = stage.error, rival.error
    if _TIE * new < old:
        return True
    return last and (new < old or (new <= _TIE * old and (stage.levels or 0) > (rival.levels or 0)))
