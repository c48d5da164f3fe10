"""Families of trajectory errors, each a linear function of a few parameters and of the spoke's angle.

Arrays of errors are [spoke, kind], with the kinds and units that `centre` describes.
"""

from dataclasses import dataclass, field

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import N_KINDS, N_RIGID
from tmussels.engine.results import Delay

# Indices along the axis of kinds.
_PHASE = (0,)
_SHIFT = (1, 2)
_QUADRATIC = (4, 5, 6)
_CUBIC = (7, 8, 9, 10)


@dataclass(frozen=True)
class Harmonic:
    """A family in which each of some kinds of error is  a cos(order * angle) + b sin(order * angle)."""

    kinds: tuple[int, ...]
    order: int
    initial_width: float  # the standard deviation of the prior on a and b, before any fit


HARMONICS = {
    "b0": Harmonic(_PHASE, 1, 1.0),
    "phase2": Harmonic(_PHASE, 2, 0.2),
    "phase3": Harmonic(_PHASE, 3, 0.2),
    "shift2": Harmonic(_SHIFT, 2, 0.2),
    "shift3": Harmonic(_SHIFT, 3, 0.2),
    "quadratic": Harmonic(_QUADRATIC, 1, 0.7),
    "quadratic2": Harmonic(_QUADRATIC, 2, 0.1),
    "cubic": Harmonic(_CUBIC, 1, 0.1),
}

# Groups of families that are tried together.
FIRST_ORDER = ("delay", "b0")
ODD_HARMONICS = ("twist", "phase3", "shift3")  # gradients that do not respond linearly
EVEN_HARMONICS = ("phase2", "shift2")  # the same; these need spokes all round the circle
FIELDS = ("quadratic", "quadratic2", "cubic")  # eddy fields of higher order in space
JITTER = ("spoke phase", "spoke along", "spoke across")  # also errors that change in steps
GAINS = ("spoke gain",)  # the approach to the steady state, which would otherwise be mistaken for shifts
PER_SPOKE = JITTER + GAINS  # these families have one parameter for each spoke

MIN_WIDTH = 2e-3  # a family whose prior has shrunk to this standard deviation is dropped


def family_shapes(name: str, angles: Array) -> Array:
    """Like `family_basis`, except that a per-spoke family has one column that stands for all spokes."""
    if name in HARMONICS:
        return _harmonic_shapes(HARMONICS[name], angles)
    cos = np.cos(angles)
    sin = np.sin(angles)
    zero = np.zeros_like(angles)
    one = np.ones_like(angles)
    # Each parameter has one tuple: (phase, shift x, shift y[, gain]).
    rigid: dict[str, list[tuple[Array, ...]]] = {
        "delay": [(zero, cos, zero), (zero, zero, sin), (zero, sin, cos)],  # xx, yy, xy
        "twist": [(zero, -sin, cos)],  # the part of a delay matrix that is not symmetric
        "spoke phase": [(one, zero, zero)],
        "spoke along": [(zero, cos, sin)],
        "spoke across": [(zero, -sin, cos)],
        "spoke gain": [(zero, zero, zero, one)],
    }
    columns = np.array(rigid[name]).T
    shapes = np.zeros((len(angles), N_KINDS, columns.shape[2]))
    shapes[:, : columns.shape[1]] = columns
    return shapes


def _harmonic_shapes(harmonic: Harmonic, angles: Array) -> Array:
    """[spoke, kind, parameter], with a cosine and a sine for each of the harmonic's kinds."""
    waves = np.stack([np.cos(harmonic.order * angles), np.sin(harmonic.order * angles)], 1)
    basis = np.zeros((len(angles), N_KINDS, len(harmonic.kinds), 2))
    for index, kind in enumerate(harmonic.kinds):
        basis[:, kind, index] = waves
    return basis.reshape(len(angles), N_KINDS, -1)


def family_basis(name: str, angles: Array) -> Array:
    """The errors [spoke, kind, parameter] that each parameter of a family causes."""
    shapes = family_shapes(name, angles)
    return shapes * np.eye(len(angles))[:, None] if name in PER_SPOKE else shapes


def nearest_delay(angles: Array, shifts: Array) -> Delay:
    """The delay that best explains shifts [spoke, (x, y)], in samples.

    A shift that all spokes share is only a phase in the image, so the mean is left out.
    """
    basis = family_basis("delay", angles)[:, _SHIFT]
    centred = (basis - basis.mean(0)).reshape(-1, 3)
    centred_shifts = (shifts - shifts.mean(0)).ravel()
    delay = np.linalg.lstsq(centred, centred_shifts, rcond=1e-3)[0]
    return Delay(*delay.tolist())


def initial_width(name: str) -> float:
    """The standard deviation of a family's prior before any fit, in the unit of the family's parameters."""
    if name in HARMONICS:
        return HARMONICS[name].initial_width
    return 3.0 if name == "delay" else 0.2


@dataclass(frozen=True)
class ErrorModel:
    """The families in use, with their parameters and the standard deviations (`widths`) of their Gaussian priors."""

    values: dict[str, Array] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_first_order(cls, values: Array) -> "ErrorModel":
        """The model whose `first_order` is values [5]."""
        return cls({"delay": values[:3], "b0": values[3:]}, {name: initial_width(name) for name in FIRST_ORDER})

    @property
    def first_order(self) -> Array:
        """The delay's xx, yy and xy in samples, and the phases along x and y in radians."""
        return np.concatenate([self.values.get("delay", np.zeros(3)), self.values.get("b0", np.zeros(2))])

    @property
    def n_kinds(self) -> int:
        return N_KINDS if any(name in FIELDS for name in self.values) else N_RIGID

    @property
    def delay(self) -> Delay:
        return Delay(*self.values["delay"].tolist()) if "delay" in self.values else Delay()

    @property
    def per_spoke(self) -> bool:
        return any(name in PER_SPOKE for name in self.values)

    def plus(self, names: tuple[str, ...], angles: Array) -> "ErrorModel":
        """The model with more families, whose parameters start at zero."""
        added = {name: np.zeros(family_basis(name, angles).shape[2]) for name in names}
        return ErrorModel(added | self.values, {name: initial_width(name) for name in names} | self.widths)

    def pruned(self) -> "ErrorModel":
        """The model without the families whose priors have shrunk to nothing."""
        return self.without(tuple(name for name, width in self.widths.items() if width <= MIN_WIDTH))

    def without(self, names: tuple[str, ...]) -> "ErrorModel":
        kept = [name for name in self.values if name not in names]
        return ErrorModel({name: self.values[name] for name in kept}, {name: self.widths[name] for name in kept})

    def only(self, names: tuple[str, ...]) -> "ErrorModel":
        return self.without(tuple(name for name in self.values if name not in names))

    def basis(self, angles: Array) -> Array:
        """The basis [spoke, kind, parameter] of all families, in the order of `values`."""
        empty = np.zeros((len(angles), N_KINDS, 0))
        families = [family_basis(name, angles) for name in self.values]
        return np.concatenate([empty, *families], 2)[:, : self.n_kinds]

    def parameters(self) -> Array:
        """The parameters of all families as one vector [parameter]."""
        return np.concatenate([np.zeros(0), *self.values.values()])

    def by_family(self, flat: Array) -> dict[str, Array]:
        """Split a vector [parameter] into one part for each family."""
        ends = np.cumsum([len(value) for value in self.values.values()])
        return dict(zip(self.values, np.split(flat, ends[:-1]), strict=True))

    def precisions(self) -> Array:
        """The inverse variance [parameter] of each parameter's prior."""
        return np.concatenate([np.full(len(value), self.widths[name] ** -2.0) for name, value in self.values.items()])

    def errors(self, angles: Array) -> Array:
        """The errors [spoke, kind]. Per-spoke families hold only for the spokes that they were fitted to."""
        return self.basis(angles) @ self.parameters()
