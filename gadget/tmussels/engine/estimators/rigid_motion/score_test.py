"""A quick test for rigid movement, which needs no image and no correction of the gradients.

Take the same sample of every spoke. For a still body, it is a smooth function of the spoke's direction, whatever
delays, eddy currents, fat or off-resonance do, since all those depend on the direction alone. So whatever a sum of
circular or spherical harmonics leaves unexplained has changed with time. The test asks how much of that residual one
small pose for each block of time explains, on spokes that the pose was not fitted to.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.estimators.rigid_motion import runs
from tmussels.engine.estimators.rigid_motion.spokes import Spokes
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.operators.poses import rotation_generators

MOST_SPOKES = {2: 384, 3: 1024}  # that are looked at, by the number of axes
MOST_DEGREE = {2: 24, 3: 12}  # of the harmonics
SPOKES_PER_HARMONIC = 2  # so that the harmonics leave half of the spokes' freedom to the test
KMAX = 7.0  # cycles; no degree reaches further
CENTRAL_KMAX = 2.0  # cycles
LARGE_MOVEMENT = 0.02  # fields of view
REFITS = 3  # of the harmonics, without outliers
N_BLOCKS = 16  # of spokes in time, at most
LEAST_BLOCK = 8  # spokes
LEVER = 1 / 3  # fields of view from the centre, at which a rotation counts as a displacement
LEAST_EXCESS = 0.2  # of the residual must lie beyond noise, or the test ends early


@dataclass(frozen=True)
class Signs:
    """What the spokes show of movement."""

    rigid_share: float = 0.0  # of the changes with time, beyond noise, that poses explain
    displacement: float = 0.0  # the poses' root mean square, in fields of view
    has_spoilt_runs: bool = False
    # Where no fit follows, this decides. It is `rigid_share` without what a change of the signal's strength explains,
    # over the most that it can be, since the harmonics take up a part of each pose.
    net_share: float = 0.0


def signs_of_movement(spokes: Spokes, radius: float, noise: float) -> Signs:
    """Test a body within `radius` fields of view of the centre. `noise` is a sample's variance, summed over coils."""
    degree = _highest_degree(spokes)
    # A point at the distance r has harmonics up to about 2 pi r k. A few more cover their tail.
    kmax = max((degree - 3) / (2 * np.pi * max(radius, 0.4)), 1.0)
    signs = _signs_within(spokes.within(kmax), degree, noise)
    if signs is None:
        return Signs()
    # A large movement has a linear effect only near the centre of k-space.
    central = _signs_within(spokes.within(CENTRAL_KMAX), degree, noise) if kmax > CENTRAL_KMAX else None
    if central and central.displacement > LARGE_MOVEMENT and central.rigid_share > signs.rigid_share:
        return replace(central, has_spoilt_runs=signs.has_spoilt_runs)
    return signs


def _signs_within(spokes: Spokes, degree: int, noise: float) -> Signs | None:
    """The test on all samples of these spokes. It gives None if the harmonics leave little but noise."""
    emphasis = lengths(spokes.k).mean(0) + 0.1  # at the centre, a pose changes nothing and the contrast changes most
    values = np.ascontiguousarray((spokes.samples * emphasis).transpose(1, 0, 2), complex)

    harmonics = _harmonics(spokes.directions, degree)
    coefficients = _least_squares(harmonics, values)
    fitted = _series(harmonics, coefficients, values.shape)
    residual = values - fitted
    misfits = power(residual).sum((1, 2))
    from_noise = noise * (emphasis**2).sum() * (len(spokes) - harmonics.shape[1])
    excess = misfits.sum() - from_noise
    if excess <= LEAST_EXCESS * misfits.sum():
        return None

    effects = [-2j * np.pi * component[:, None] * fitted for component in np.moveaxis(spokes.k, -1, 0)]
    small_angle = 1e-3
    for generator in rotation_generators(spokes.n_axes):
        turned = spokes.directions + small_angle * spokes.directions @ generator
        slopes = (_harmonics(turned, degree) - harmonics) / (small_angle * LEVER)
        effects.append(_series(slopes, coefficients, values.shape))
    # A recovery or a shot's phase would pass for a pose, so each spoke's complex gain is projected out.
    columns = np.stack([*effects, residual], 1).reshape(len(spokes), len(effects) + 1, -1)
    signals = fitted.reshape(len(spokes), 1, -1)
    columns -= columns @ signals.conj().swapaxes(1, 2) / (power(signals).sum(2, keepdims=True) + 1e-30) * signals
    gain, displacement = _cross_validated_gain(columns[:, :-1], columns[:, -1])
    energies = power(values).sum((1, 2))
    by_strength = float(energies.sum() * _unevenness_in_time(energies))
    net_share = (gain - by_strength) / float(excess) / (1 - harmonics.shape[1] / len(spokes))
    return Signs(gain / float(excess), displacement, _has_spoilt_runs(harmonics, values, misfits), net_share)


def _unevenness_in_time(energies: Array) -> float:
    """The relative variance of the signal's strength from block to block, from the spokes' energies [spoke]."""
    strengths = np.sqrt([block.mean() for block in np.array_split(energies, _n_blocks(len(energies)))])
    return float(strengths.var() / np.mean(strengths**2))


def _n_blocks(n_spokes: int) -> int:
    return min(N_BLOCKS, n_spokes // LEAST_BLOCK)


def _has_spoilt_runs(harmonics: Array, values: Array, misfits: Array) -> bool:
    """Such runs also spoil the fit to the other spokes, so the harmonics are fitted again without the outliers."""
    for _ in range(REFITS):
        scales = np.sqrt(runs.trust(misfits))
        if scales.min() > 0.9:
            return False
        coefficients = _least_squares(harmonics * scales[:, None], values * scales[:, None, None])
        misfits = power(values - _series(harmonics, coefficients, values.shape)).sum((1, 2))
    return bool(runs.spoilt_runs(misfits))


def _highest_degree(spokes: Spokes) -> int:
    n_harmonics = len(spokes) / SPOKES_PER_HARMONIC
    degree = (n_harmonics - 1) / 2 if spokes.n_axes == 2 else n_harmonics**0.5 - 1
    return min(int(degree), MOST_DEGREE[spokes.n_axes])


@cache
def _monomials(n_axes: int, degree: int) -> tuple[Array, Array]:
    """Exponents [term, axis] and scales [term]. On unit vectors, the two highest degrees hold all lower ones."""
    exponents = []
    scales = []
    for total in (degree - 1, degree):
        for axes in combinations_with_replacement(range(n_axes), total):
            counts = [axes.count(axis) for axis in range(n_axes)]
            exponents.append(counts)
            scales.append((factorial(total) / prod(map(factorial, counts))) ** 0.5)
    return np.array(exponents), np.array(scales)


def _harmonics(directions: Array, degree: int) -> Array:
    """A basis [spoke, term] of the harmonics up to a degree, at unit vectors [spoke, axis]."""
    exponents, scales = _monomials(directions.shape[1], degree)
    basis = scales
    for component, exponent in zip(directions.T.astype(float), exponents.T, strict=True):
        basis = basis * np.vander(component, degree + 1, increasing=True)[:, exponent]
    return basis


def _least_squares(basis: Array, values: Array) -> Array:
    """Real coefficients [term, value] for complex values [spoke, ...]. A ridge covers directions that are missing."""
    gram = basis.T @ basis
    ridge = 1e-12 * np.trace(gram) * np.eye(len(gram))
    return np.linalg.solve(gram + ridge, basis.T @ values.reshape(len(values), -1).view(float))


def _series(basis: Array, coefficients: Array, shape: tuple[int, ...]) -> Array:
    return (basis @ coefficients).view(complex).reshape(shape)


def _cross_validated_gain(effects: Array, residual: Array) -> tuple[float, float]:
    """How much the misfit falls if each spoke takes the pose of the other half of its block, and the poses' size.

    `effects` [spoke, parameter, value] are the derivatives of the samples [spoke, value].
    """
    n_spokes, n_parameters = effects.shape[:2]
    jacobian = effects.view(float)
    gradients = jacobian @ residual.view(float)[..., None]
    hessians = jacobian @ jacobian.swapaxes(1, 2)

    n_blocks = _n_blocks(n_spokes)
    order = np.arange(n_spokes)
    halves = 2 * (order * n_blocks // n_spokes) + order % 2
    members = (halves == np.arange(2 * n_blocks)[:, None]).astype(float)
    summed = np.tensordot(members, hessians, 1)
    ridge = 0.01 * summed.mean(0) + 1e-30 * np.eye(n_parameters)
    poses = np.linalg.solve(summed + ridge, np.tensordot(members, gradients, 1))

    predicted = poses[halves ^ 1]
    gain = float((predicted * (2 * gradients - hessians @ predicted)).sum())
    squared_size = (poses[::2] * poses[1::2]).sum() / n_blocks  # the halves' errors are independent, and cancel
    return gain, float(np.sqrt(max(squared_size, 0)))
