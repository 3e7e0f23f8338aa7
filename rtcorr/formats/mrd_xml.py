"""Writing MRD's XML header, for scans that come without one or with a placeholder."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from rtcorr.runtime.errors import printable

Tree = dict[str, Any]
"""XML elements by name. A list repeats its element, and None or an empty text leaves it out."""


def header_xml(children: Iterable[Element]) -> str:
    """Return the header that has these elements at its top."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    root.extend(list(children))
    indent(root)
    return f'<?xml version="1.0"?>\n{tostring(root, "unicode")}\n'


def elements(tree: Tree, digits: int = 12) -> Iterator[Element]:
    """Yield a tree's elements, with so many significant `digits` in their numbers."""
    for tag, content in tree.items():
        for value in content if isinstance(content, list) else [content]:
            element = Element(tag)
            if isinstance(value, dict):
                element.extend(list(elements(value, digits)))
            else:
                element.text = f"{value:.{digits}g}" if isinstance(value, float) else printable(value, 2000)
            if value not in (None, ""):
                yield element


def space_tree(matrix: Sequence[float], fov_mm: Iterable[float]) -> Tree:
    """Return an ``encodedSpace`` or a ``reconSpace``, from its sizes along x, y and z."""
    return {
        "matrixSize": dict(zip("xyz", matrix, strict=True)),
        "fieldOfView_mm": dict(zip("xyz", fov_mm, strict=True)),
    }


def counter_tree(count: int, centre: int = 0) -> Tree:
    """Return one of the ``encodingLimits``."""
    return {"minimum": 0, "maximum": count - 1, "center": centre}


def parameter_trees(values: Mapping[str, Any]) -> list[Tree]:
    """Return a user parameter for each value that is given."""
    return [{"name": name, "value": value} for name, value in values.items() if value not in (None, "")]
