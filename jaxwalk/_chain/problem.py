"""What was asked for. Chains and results carry it as their provenance."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._geometry.lattice import Lattice
from .walls import AbstractWall, Wall, side_names

# The coefficients that may be left out, and with them the sets of sites.
COEFFICIENTS = ("scale", "drift", "potential", "decay", "source")
OPTIONAL_ARRAYS = ("mask", "target", *COEFFICIENTS)


class Problem(eqx.Module):
    """The arguments of `discretize`, with every default resolved and every function evaluated.

    `tensor` is `(d, d)` or `(*shape, d, d)`, and `mask` and `target` are `shape` or None.
    `boundary` names the kind of wall on the low and the high side of each axis, and `mask_edge`
    that on the mask's edge. `walls` holds the `Fixed`, `Flux` and `Robin` ones, by side.
    Zero `steps` mean continuous time.
    """

    lattice: Lattice
    tensor: Float[Array, "... d d"]
    mask: Bool[Array, "*shape"] | None
    duration: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    form: str = eqx.field(static=True)
    boundary: tuple[tuple[str, str], ...] = eqx.field(static=True)
    monotone: bool = eqx.field(static=True)
    max_anisotropy: float | None = eqx.field(static=True)
    mean: str = eqx.field(static=True, default="harmonic")
    invalid: str = eqx.field(static=True, default="raise")
    mask_edge: str = eqx.field(static=True, default="no-flux")
    walls: dict[str, AbstractWall] = eqx.field(default_factory=dict)
    drift: Float[Array, "... d"] | None = None
    decay: Float[Array, "..."] | None = None
    source: Float[Array, "..."] | None = None
    target: Bool[Array, "*shape"] | None = None
    incompressible: bool = eqx.field(static=True, default=False)
    potential: Float[Array, "..."] | None = None
    scale: Float[Array, "..."] | None = None

    @property
    def heterogeneous(self) -> bool:
        """Whether the tensor or the scale is a field."""
        return self.tensor.ndim > 2 or (self.scale is not None and self.scale.ndim > 0)

    @property
    def myopic_field(self) -> bool:
        """Whether the myopic form was asked for, and differs from Fick's."""
        return self.form == "myopic" and self.heterogeneous

    @property
    def time_step(self) -> float:
        """`duration / steps`; in continuous time, the duration."""
        return self.duration / max(self.steps, 1)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(low == "periodic" for low, _ in self.boundary)

    @property
    def sides(self) -> dict[str, Wall]:
        """The wall on each side, as `discretize` takes them for `boundary`."""
        kinds = [kind for pair in self.boundary for kind in pair]
        named = dict(zip(side_names(self.lattice.ndim), kinds, strict=True))
        return named | ({} if self.mask is None else {"mask": self.mask_edge}) | self.walls

    def __repr__(self) -> str:
        steps = f"{self.steps:,} steps" if self.steps else "continuous time"
        return f"Problem({self.lattice}, {self.scheme!r}, {steps} to {self.duration:g})"
