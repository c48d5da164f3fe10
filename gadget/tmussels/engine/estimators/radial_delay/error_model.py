"""Families of trajectory errors, each a function of the spoke's angle. Rows of errors are as in `centre`."""

from dataclasses import dataclass, field

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.radial_delay.centre import N_KINDS, N_RIGID
from tmussels.engine.results import Delay

_PHASE, _SHIFT, _QUADRATIC, _CUBIC = (0,), (1, 2), (4, 5, 6), (7, 8, 9, 10)

# name: (kinds, order of the angular harmonic, width of the prior at the start)
HARMONICS = {
    "b0": (_PHASE, 1, 1.0),
    "phase2": (_PHASE, 2, 0.2),
    "phase3": (_PHASE, 3, 0.2),
    "shift2": (_SHIFT, 2, 0.2),
    "shift3": (_SHIFT, 3, 0.2),
    "quadratic": (_QUADRATIC, 1, 0.7),
    "quadratic2": (_QUADRATIC, 2, 0.1),
    "cubic": (_CUBIC, 1, 0.1),
}
JITTER = ("spoke phase", "spoke along", "spoke across")
GAINS = ("spoke gain",)  # the approach to the steady state, which would otherwise be mistaken for shifts
PER_SPOKE = JITTER + GAINS
FIRST_ORDER = ("delay", "b0")
ODD_HARMONICS = ("twist", "phase3", "shift3")
EVEN_HARMONICS = ("phase2", "shift2")
NARROWEST = 2e-3
FIELDS = ("quadratic", "quadratic2", "cubic")


def family_shapes(name: str, angles: Array) -> Array:
    """As `family_basis`, but a per-spoke family has one column that stands for all spokes."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    if name in HARMONICS:
        kinds, order, _ = HARMONICS[name]
        basis = np.zeros((len(angles), N_KINDS, len(kinds), 2))
        for index, kind in enumerate(kinds):
            basis[:, kind, index] = np.stack([np.cos(order * angles), np.sin(order * angles)], 1)
        return basis.reshape(len(angles), N_KINDS, -1)
    rigid: dict[str, list[tuple[Array, ...]]] = {
        "delay": [(zero, cos, zero), (zero, zero, sin), (zero, sin, cos)],  # xx, yy, xy
        "twist": [(zero, -sin, cos)],  # the part of a delay matrix that is not symmetric
        "spoke phase": [(zero + 1, zero, zero)],
        "spoke along": [(zero, cos, sin)],
        "spoke across": [(zero, -sin, cos)],
        "spoke gain": [(zero, zero, zero, zero + 1)],
    }
    columns = np.array(rigid[name]).T
    shapes = np.zeros((len(angles), N_KINDS, columns.shape[2]))
    shapes[:, : columns.shape[1]] = columns
    return shapes


def family_basis(name: str, angles: Array) -> Array:
    """The errors [spoke, kind, parameter] that each parameter of a family causes."""
    shapes = family_shapes(name, angles)
    return shapes * np.eye(len(angles))[:, None] if name in PER_SPOKE else shapes


def nearest_delay(angles: Array, shifts: Array) -> Delay:
    """The delay that best explains shifts [spoke, (x, y)]. A shift that all share is only a phase in the image."""
    basis = family_basis("delay", angles)[:, _SHIFT]
    centred = (basis - basis.mean(0)).reshape(-1, 3)
    return Delay(*np.linalg.lstsq(centred, (shifts - shifts.mean(0)).ravel(), rcond=1e-3)[0].tolist())


def first_width(name: str) -> float:
    return HARMONICS[name][2] if name in HARMONICS else 3.0 if name == "delay" else 0.2


@dataclass(frozen=True)
class ErrorModel:
    """The families in use, with their parameters and the widths of their Gaussian priors."""

    values: dict[str, Array] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_first_order(cls, values: Array) -> "ErrorModel":
        return cls({"delay": values[:3], "b0": values[3:]}, {name: first_width(name) for name in FIRST_ORDER})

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
        """With more families, starting from no error."""
        added = {name: np.zeros(family_basis(name, angles).shape[2]) for name in names}
        return ErrorModel(added | self.values, {name: first_width(name) for name in names} | self.widths)

    def pruned(self) -> "ErrorModel":
        """Without the families whose priors have shrunk to nothing."""
        return self.without(tuple(name for name, width in self.widths.items() if width <= NARROWEST))

    def without(self, names: tuple[str, ...]) -> "ErrorModel":
        kept = [name for name in self.values if name not in names]
        return ErrorModel({name: self.values[name] for name in kept}, {name: self.widths[name] for name in kept})

    def basis(self, angles: Array) -> Array:
        """[spoke, kind, parameter] for all families, in the order of `values`."""
        empty = np.zeros((len(angles), N_KINDS, 0))
        return np.concatenate([empty, *(family_basis(name, angles) for name in self.values)], 2)[:, : self.n_kinds]

    def parameters(self) -> Array:
        return np.concatenate([np.zeros(0), *self.values.values()])

    def each(self, flat: Array) -> dict[str, Array]:
        """A vector over all parameters, cut up by family."""
        ends = np.cumsum([len(value) for value in self.values.values()])
        return dict(zip(self.values, np.split(flat, ends[:-1]), strict=True))

    def precisions(self) -> Array:
        return np.concatenate([np.full(len(value), self.widths[name] ** -2.0) for name, value in self.values.items()])

    def errors(self, angles: Array) -> Array:
        """[spoke, kind]. Per-spoke families hold only for the spokes that they were fitted to."""
        return self.basis(angles) @ self.parameters()
