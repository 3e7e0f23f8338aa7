"""Fuzz a parser with atheris: ``python tests/fuzz.py wire|mrd|journal [-max_total_time=60]``.

Keep each input that it finds as a test in test_parsers.py.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["rtcorr", "defusedxml", "parsers"]):
    import parsers

if __name__ == "__main__":
    target = getattr(parsers, f"parse_{sys.argv[1]}")
    corpus = Path(tempfile.mkdtemp(prefix="rtcorr-fuzz-"))
    for number, example in enumerate(parsers.examples()[target]):
        (corpus / str(number)).write_bytes(example)

    def attempt(data):
        target(data)

    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus}/", *sys.argv[2:]], attempt)
    atheris.Fuzz()
