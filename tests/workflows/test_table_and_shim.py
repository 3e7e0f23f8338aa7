"""The table's position and the shim, as a header gives them."""

import pytest

from rtcorr.formats.mrd_header import parse_header

ENCODING = (
    "<encoding><reconSpace><matrixSize><x>8</x><y>8</y></matrixSize>"
    "<fieldOfView_mm><x>220</x><y>220</y></fieldOfView_mm></reconSpace></encoding>"
)


def header(more):
    return parse_header(f"<ismrmrdHeader>{ENCODING}{more}</ismrmrdHeader>")


@pytest.mark.parametrize(
    ("text", "table_mm"),
    [
        ("<x>0</x><y>1.5</y><z>-20</z>", (0, 1.5, -20)),
        ("<z>20</z>", (0, 0, 20)),
        ("", None),
        ("<z>a</z>", None),
    ],
)
def test_the_table_position_is_read(text, table_mm):
    table = f"<relativeTablePosition>{text}</relativeTablePosition>"
    assert header(f"<measurementInformation>{table}</measurementInformation>").table_mm == table_mm


@pytest.mark.parametrize(
    ("text", "shim"),
    [("[3, -9, 4.5]", (3, -9, 4.5)), ("3 -9 4", (3, -9, 4)), ("3\\-9", (3, -9)), ("", None), ("1 nan", None)],
)
def test_the_shim_is_read(text, shim):
    string = f"<userParameterString><name>ShimSetting</name><value>{text}</value></userParameterString>"
    assert header(f"<userParameters>{string}</userParameters>").shim == shim
