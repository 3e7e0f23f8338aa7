"""What a user may ask of a plan."""

from dataclasses import dataclass, replace
from typing import Literal, get_args, get_origin, get_type_hints

from rtcorr.runtime.checks import count, number, one_of
from rtcorr.runtime.errors import InputError

Method = Literal["auto", "segmented", "svd", "chebyshev", "iterative", "exact", "none"]
BasisName = Literal["svd", "segmented", "chebyshev", "taylor2", "taylor4", "exact"]
Spacing = Literal["fitted", "uniform"]
Precorrection = Literal["auto", "none", "centre", "linear"]
PixelBasis = Literal["point", "rect"]
Jacobian = Literal["auto", "full", "epi", "none"]

MOST_LEVELS = 1024
FINEST_TOLERANCE = 1e-4
"""Gridding cannot meet a finer one, so the direct sum is taken."""
ITERATIONS = 10
REGULARISATION = 0.005


@dataclass(frozen=True)
class Request:
    """Each field is a setting of the same name. `basis` to `pixel_basis` are the iterative solver's."""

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
    jacobian: Jacobian = "auto"

    @property
    def spiral_jacobian(self) -> bool:
        """Whether one pass is to apply it. A method that is named is the published one, which does not."""
        return self.jacobian == "full" or self.jacobian == self.method == "auto"


def checked(request: Request) -> Request:
    """Return the options that choose the method, once they are in range."""
    for name, kind in get_type_hints(Request).items():
        if get_origin(kind) is Literal:
            one_of(name, getattr(request, name), get_args(kind))
    if not 0 < (tolerance := request.tolerance) < 1:
        raise InputError(f"tolerance must be a fraction between 0 and 1, such as 0.005, not {tolerance!r}")
    levels = None if request.levels is None else count("levels", request.levels, 1, MOST_LEVELS)
    iterations = count("iterations", request.iterations, 1, 1000)
    regularisation = number("regularisation", request.regularisation, 0, 100)
    return replace(request, levels=levels, iterations=iterations, regularisation=regularisation)


def unfolding(request: Request) -> Request:
    """Return the request for accelerated data, where only a solver will do: the method names its basis."""
    levels = None if request.method == "auto" else request.levels
    basis = request.basis if request.method in ("auto", "iterative", "none") else request.method
    return replace(request, method="iterative", basis=basis, levels=levels)
