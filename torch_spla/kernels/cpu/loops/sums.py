"""Running sums in float64, on flat arrays with the chains innermost."""

from collections.abc import Callable

from .access import load, store
from .arguments import Floats
from .compiler import inline, kernel
from .simd import convert

_LANES = 8  # float64 numbers in a cache line


def _for_lanes(lanes: int) -> tuple[Callable[..., None], Callable[..., None]]:
    """The bodies of `add_draw` and `add_gradient`, for vectors of `lanes` chains."""

    @inline
    def draw(first: Floats, second: Floats, x: Floats, centre: float, i: int) -> None:
        offset = convert(load(x, i, lanes), first.dtype) - centre
        store(first, i, load(first, i, lanes) + offset)
        store(second, i, load(second, i, lanes) + offset * offset)

    @inline
    def gradient(
        virial: Floats, fisher: Floats, x: Floats, gradients: Floats, centre: float, i: int
    ) -> None:
        offset = convert(load(x, i, lanes), virial.dtype) - centre
        total = convert(load(gradients, i, lanes), virial.dtype)
        store(virial, i, load(virial, i, lanes) + offset * total)
        store(fisher, i, load(fisher, i, lanes) + total * total)

    return draw, gradient


_draw_one, _gradient_one = _for_lanes(1)
_draw_many, _gradient_many = _for_lanes(_LANES)


@kernel
def add_draw(first: Floats, second: Floats, x: Floats, centre: Floats) -> None:
    """Add `x - centre` to `first`, and its square to `second`."""
    chains = x.size // centre.size
    for element in range(centre.size):
        start, stop = element * chains, (element + 1) * chains
        whole = stop - chains % _LANES
        for i in range(start, whole, _LANES):
            _draw_many(first, second, x, centre[element], i)
        for i in range(whole, stop):
            _draw_one(first, second, x, centre[element], i)


@kernel
def add_gradient(
    virial: Floats, fisher: Floats, x: Floats, gradients: Floats, centre: Floats
) -> None:
    """Add `(x - centre) * gradients` to `virial`, and the squared gradients to `fisher`."""
    chains = x.size // centre.size
    for element in range(centre.size):
        start, stop = element * chains, (element + 1) * chains
        whole = stop - chains % _LANES
        for i in range(start, whole, _LANES):
            _gradient_many(virial, fisher, x, gradients, centre[element], i)
        for i in range(whole, stop):
            _gradient_one(virial, fisher, x, gradients, centre[element], i)
