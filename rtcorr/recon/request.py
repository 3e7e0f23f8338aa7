"""What a user may ask of a plan."""

from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "segmented", "svd", "chebyshev", "iterative", "exact", "none"]
BasisName = Literal["svd", "segmented", "chebyshev", "taylor2", "taylor4", "exact"]
Spacing = Literal["fitted", "uniform"]
Precorrection = Literal["auto", "none", "centre", "linear"]
PixelBasis = Literal["point", "rect"]

MOST_LEVELS = 1024
ITERATIONS = 10
REGULARISATION = 0.005


@dataclass(frozen=True, slots=True)
class Request:
    """Each field is a setting of the same name. The last four are the iterative solver's."""

    method: Method = "auto"
    levels: int | None = None
    tolerance: float = 0.005
    level_spacing: Spacing = "fitted"
    precorrection: Precorrection = "auto"
    coil_shortcuts: bool = True
    basis: BasisName = "svd"
    iterations: int = ITERATIONS
    regularisation: float = REGULARISATION
    pixel_basis: PixelBasis = "point"
