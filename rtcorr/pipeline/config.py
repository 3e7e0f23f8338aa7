"""Checking options, from flags or from a TOML file."""

import difflib
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from rtcorr.formats.text import read_text
from rtcorr.runtime.errors import InputError, as_input_error, printable
from rtcorr.runtime.options import Options

_TABLES = ("scanner", "serve", "refine", "monitor")


class Given(dict[str, Any]):
    """The options that a user set, of which those in `configured` come from a config file."""

    def __init__(self, values: Mapping[str, Any], configured: Collection[str] = ()) -> None:
        super().__init__(values)
        self.configured = frozenset(configured)

    def select(self, keep: Callable[[str], bool]) -> "Given":
        """Return some of them."""
        return Given({key: value for key, value in self.items() if keep(key)}, self.configured)


Model = TypeVar("Model", bound=Options)


def validate(model: type[Model], values: Mapping[str, Any], source: str | None = None) -> Model:
    """Return checked options. `source` names the file that they come from, if they are not flags."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = printable(first["loc"][0], 60)
        if first["type"] == "extra_forbidden":
            raise _unknown(key, list(model.model_fields), source) from None
        name = f"{key} in {source}" if source else "--" + key.replace("_", "-")
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InputError(f"{name} is '{printable(first['input'], 60)}', but {reason}") from None


def _unknown(key: str, known: list[str], source: str | None) -> InputError:
    close = difflib.get_close_matches(key.lower(), known, 1)
    remedy = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
    return InputError(f"{source} has an unknown key '{key}'; {remedy}")


def read_config(path: Path, model: type[Options], table: str | None = None) -> dict[str, Any]:
    """Return the options that a TOML file sets: the settings with ``[scanner]``, or one command's table.

    Keys may have dashes or underscores. Paths count from the file's folder.
    """
    with as_input_error(f"{path} is not valid TOML", "repair it", tomllib.TOMLDecodeError, RecursionError):
        document = tomllib.loads(read_text(path))
    tables = {name: document.pop(name) for name in _TABLES if isinstance(document.get(name), dict)}
    top = [*document.items(), *tables.get("scanner", {}).items()]
    pairs = tables.get(table, {}).items() if table else top
    values: dict[str, Any] = {}
    for written, value in pairs:
        key = written.replace("-", "_")
        if key not in model.model_fields:
            raise _unknown(printable(written, 60), [*model.model_fields, *_TABLES], str(path))
        if key in values:
            raise InputError(f"{path} gives {key} twice; remove one")
        values[key] = value
    checked = validate(model, values, str(path))
    values = {key: getattr(checked, key) for key in values}
    return {key: path.parent / v.expanduser() if isinstance(v, Path) else v for key, v in values.items()}
