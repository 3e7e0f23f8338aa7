"""Finding the ``.seq`` file of a scan."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rtcorr.formats.mrd_header import header_tree
from rtcorr.formats.pulseq import text
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.protocol import Protocol

# A file's definitions are within its first so many bytes, and its signature within its last.
_END_BYTES = 1 << 14


@dataclass(frozen=True, slots=True)
class Clues:
    """What a scanner's header says of the sequence that it played. A text is empty if it is not stated."""

    signature: str
    file: str
    protocol: str
    scales_percent: tuple[float, ...]
    """By which the operator scaled the gradients along x, y and z; empty if that is not known."""

    @staticmethod
    def of(xml: str) -> "Clues":
        root, signature, file = header_tree(xml), "", ""
        for parameter in root.findall("userParameters/userParameterString"):
            name, value = (parameter.findtext(tag, "").strip() for tag in ("name", "value"))
            is_md5 = re.fullmatch("[0-9a-fA-F]{32}", value)
            if is_md5 and re.search("pulseq|signature|variant|hash", name, re.I):
                signature = value.lower()
            elif value.lower().endswith(".seq"):
                file = re.split(r"[\\/]", value)[-1]
        scales = [0.0] * 3
        for parameter in root.findall("userParameters/userParameterDouble"):
            if axis := re.fullmatch(r"sWipMemBlock\.adFree\[([123])\]", parameter.findtext("name", ""), re.I):
                with suppress(ValueError):
                    scales[int(axis[1]) - 1] = float(parameter.findtext("value", ""))
        name = root.findtext("measurementInformation/protocolName", "").strip()
        return Clues(signature, file, name, tuple(scales) if 100 in scales else ())

    @property
    def certain(self) -> bool:
        """Whether Pulseq's interpreter has left its mark."""
        return bool(self.signature or self.file)

    def suggest_pulseq(self, protocol: Protocol) -> bool:
        """Return whether it has, or else a Siemens protocol is named after it."""
        return self.certain or (protocol.siemens and "pulseq" in protocol.name.lower())


def beside(raw: Path) -> Path | None:
    """Return the sequence that has a raw file's name."""
    names = (raw.with_suffix(suffix) for suffix in (".seq", ".SEQ")) if raw.is_file() else ()
    return next((path for path in names if path.is_file()), None)


def in_folder(folder: Path, clues: Clues) -> Path | None:
    """Return the file with the header's signature, or else with its file's or its protocol's name."""
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".seq" and path.is_file())
    files = {path: _ends(path) for path in paths}
    if clues.signature:
        if signed := [path for path, parts in files.items() if text.signature(parts) == clues.signature]:
            return signed[0]
        files = {path: parts for path, parts in files.items() if not text.signature(parts)}
    defined = {
        path: text.entries(parts.get("[DEFINITIONS]", "")).get("Name") for path, parts in files.items()
    }
    for named in (
        [path for path in files if path.name.lower() == clues.file.lower()],
        [path for path in files if path.stem.lower() == clues.protocol.lower()],
        # A name such as "gre" is also that of the vendor's own protocols.
        [path for path in files if clues.certain and defined[path] == clues.protocol],
    ):
        if len(named) > 1:
            listed = printable(", ".join(path.name for path in named), 200)
            raise InputError(f"several sequences in {folder} have the scan's name ({listed}); keep one")
        if named:
            return named[0]
    return None


def _ends(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        start = file.read(_END_BYTES)
        file.seek(max(path.stat().st_size - _END_BYTES, len(start)))
        return text.sections(start + file.read())
