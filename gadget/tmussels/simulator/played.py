"""Simulated scans whose readouts are waveforms played by a gradient system: spokes, UTE, spirals and cones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.exceptions import InputError
from tmussels.simulator.experiment import JITTER, SHOT, THERMAL, PlaneScan
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.hardware import GradientSystem
from tmussels.simulator.magnet import FAT_SHIFT, GAMMA, Magnet, fatty, separated
from tmussels.simulator.slabs import SlabScan
from tmussels.simulator.solids import Solid, SolidSubject, default_solid
from tmussels.simulator.stars import GOLDEN_RATIO, UNIFORM_SPANS, check_ordering, ordered_angles
from tmussels.simulator.waveforms import Designer, Waveform

PLANE_PATHS = {"spokes": "a radial scan", "ute": "a UTE scan", "spiral": "a spiral", "spiral-in": "an inward spiral"}
VOLUME_PATHS = {"spokes": "a 3D radial scan", "ute": "a 3D UTE scan", "cones": "a 3D scan of cones"}
GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)  # Chan et al., Magn Reson Med 2009
BATCH = 256  # readouts of a volume that are made at once
EVERY = slice(None)

Signal = Callable[[Array], Array]  # from k [readout, sample, axis] to samples [coil, readout, sample]


@dataclass(frozen=True, kw_only=True)
class PathScan(PlaneScan):
    """One waveform in many directions, in slices or in a volume. Times are in microseconds.

    Of `errors`, the delay, the phase, the jitter and the drift act, on top of what `system` does.
    """

    path: str = "ute"  # of PLANE_PATHS or, in 3D, VOLUME_PATHS
    dimensions: int = 2
    spokes: int = 0  # readouts in each frame; 0 for `n_readouts` to choose
    ordering: str = "uniform360"  # as in RadialScan; in 3D a uniform one winds from pole to pole
    turning: bool = False  # a uniform ordering turns by the golden angle from frame to frame
    dwell: float = 2.5
    ramp: float = 100.0  # from zero to the readout's strength
    dead_time: float = 0.0  # from the start of a centre-out gradient to the first sample; may be negative
    echo: float = 1.0  # share of a whole spoke's first half that is acquired
    arms: int = 0  # of a spiral, that would sample the centre fully; 0 for as many as there are
    thinning: float = 1.0  # a spiral's undersampling at the edge over that at the centre
    system: GradientSystem = field(default_factory=GradientSystem)
    magnet: Magnet = field(default_factory=Magnet)
    geometry: Geometry = field(default_factory=Geometry)
    solid: Solid = field(default_factory=default_solid)  # takes the place of `phantom` in 3D

    def __post_init__(self) -> None:
        check_ordering(self.ordering)
        if self.path not in self._paths:
            raise InputError(f"no path {self.path!r} in {self.dimensions}D: use {', '.join(self._paths)}")
        if self.is_volume and self.slices > 1:
            raise InputError("a volume is a cube of the matrix's size; leave the slices out")
        if self.errors.field or self.errors.sectors or any(self.errors.third):
            raise InputError("a second-order field, or a shift by angle, needs plain 2D spokes or EPI; leave it out")
        if (self.magnet.tesla and (self.is_volume or isinstance(self, SlabScan))) or (
            self.magnet.fat and self.is_volume
        ):
            raise InputError("concomitant fields are simulated in 2D slices alone, and fat in slices and stacks")

    @property
    def is_volume(self) -> bool:
        return self.dimensions == 3

    @property
    def title(self) -> str:
        return self._paths[self.path]

    @property
    def kind(self) -> str:
        return "volume" if self.is_volume else "radial" if self.path == "spokes" else "path"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.matrix,) * self.dimensions

    @property
    def n_readouts(self) -> int:
        """In each frame. By default a plane is fully sampled, and a volume about by half."""
        if self.is_volume:
            return self.spokes or round(self.matrix**2 * (1.6 if self.path == "ute" else 0.8))
        return self.spokes or {"spokes": round(self.matrix * np.pi / 2) | 1, "ute": round(self.matrix * np.pi)}.get(
            self.path, 16
        )

    @cached_property
    def waveform(self) -> Waveform:
        half = round(self.matrix * self.oversampling / 2)
        designer = Designer(half / self.oversampling, 1 / self.oversampling, self.dwell, self.ramp, self.dead_time)
        if self.path == "spokes":
            return designer.spoke(round(self.echo * half))
        if self.path.startswith("spiral"):
            return designer.spiral(self.arms or self.n_readouts, self.thinning, self.path == "spiral-in")
        return designer.cone() if self.path == "cones" else designer.half_spoke()

    @property
    def centre_sample(self) -> int:
        return int(np.linalg.norm(self._nominal, axis=1).argmin())

    @cached_property
    def solid_subject(self) -> SolidSubject:
        return SolidSubject(self.solid, self.matrix, self.coils)

    @property
    def noise_level(self) -> float:
        return self.solid_subject.tissue * self.matrix**1.5 / self.snr if self.is_volume else super().noise_level

    def truth(self, frame: int = 0, slice: int = 0, wide: bool = False) -> Array:
        """The true image [[z,] y, x], complex64. A volume is never `wide`."""
        if self.is_volume:
            return self.solid_subject.resolved(self.station(frame, 0))
        return super().truth(frame, slice, wide)

    def maps(self, wide: bool = False) -> Array:
        """The true coil maps [coil, [z,] y, x]."""
        return self.solid_subject.maps() if self.is_volume else super().maps(wide)

    def k(self, frame: int = 0, twist: float = 0.0) -> Array:
        return self._wanted(self.rotations(frame, twist))

    def true_k(self, frame: int = 0, twist: float = 0.0) -> Array:
        """Where the samples really lie, [readout, sample, (x, y[, z])]."""
        return self._played(self.rotations(frame, twist), frame)[0]

    def true_phase(self, frame: int = 0, twist: float = 0.0) -> Array:
        """What B0 eddy currents add to the samples' phase, [readout, sample], in radians."""
        return self._played(self.rotations(frame, twist), frame)[1]

    def acquire(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> KData:
        """One frame of one slice, or one volume. With `perfect`, nothing is in error and the noise is the same."""
        samples, k = zip(*self.batches(frame, slice, perfect), strict=True)
        noise = self.noise_covariance if self.coupling else None
        return KData(np.concatenate(samples, 1), np.concatenate(k), noise, kind=self.kind, dwell=self.dwell)

    def batches(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> Iterator[tuple[Array, Array]]:
        """Samples [coil, readout, sample] and their nominal k, in runs of readouts, with no volume in memory."""
        rotations = self.rotations(frame)
        for shot, run in self.runs():
            for rows in np.array_split(run, -(-len(run) // BATCH) if self.is_volume else 1):
                if self.is_volume:
                    signal: Signal = partial(self._of_solid, frame, None if perfect else shot)
                else:
                    signal = self._of_plane(self.magnetisation(frame, slice), frame, slice, None if perfect else shot)
                samples = self._samples(signal, rotations, frame, rows, perfect)
                samples += self.noise(samples.shape[1:], THERMAL, frame, slice, int(rows[0]))
                yield samples, self._wanted(rotations[rows])

    def record(self, image: Array, frame: int, slice: int, perfect: bool, twist: float = 0.0) -> Array:
        rotations, runs = self.rotations(frame, twist), []
        for shot, rows in self.runs():
            signal = self._of_plane(image, frame, slice, None if perfect else shot)
            runs.append(self._samples(signal, rotations, frame, rows, perfect))
        return np.concatenate(runs, axis=1)

    def rotations(self, frame: int = 0, twist: float = 0.0) -> Array:
        """Each readout's weights of the waveform's components, [readout, axis, component]; `twist` is about z."""
        count, whole = self.n_readouts, self.path == "spokes"
        index, is_uniform = np.arange(count), self.ordering in UNIFORM_SPANS
        if self.is_volume:
            means = np.outer(GOLDEN_MEANS, frame * count + index) % 1
            down, around = ((index + 0.5) / count, index / GOLDEN_RATIO**2) if is_uniform else means
            half_sphere = whole and self.ordering != "uniform360"
            height, angles = 1 - down * (1 if half_sphere else 2), 2 * np.pi * around
        else:
            # A readout that ends at the centre needs the golden angle of the whole circle.
            height, angles = (
                0.0 * index,
                ordered_angles(self.ordering, count, frame) * (1 if whole or is_uniform else 2),
            )
        angles = angles + twist + (frame * 2 * np.pi / GOLDEN_RATIO**2 if self.turning and is_uniform else 0)
        cos, sin = np.sqrt(1 - height**2) * [np.cos(angles), np.sin(angles)]
        zero = np.zeros(count)
        if self._nominal.shape[1] == 1:
            return np.stack([cos, sin, height], 1)[:, : self.dimensions, None]
        rotations = np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, height]])
        return np.moveaxis(rotations, -1, 0)[:, : self.dimensions, : self.dimensions]

    def _wanted(self, rotations: Array) -> Array:
        """The nominal k [readout, sample, axis] of readouts with these `rotations`."""
        return self._nominal @ rotations.swapaxes(1, 2)

    def _played(self, rotations: Array, frame: int, rows: Array | slice = EVERY) -> tuple[Array, Array]:
        """Their true k [readout, sample, axis] and phase [readout, sample]; `rows` are their places in the frame."""
        k, phase = (np.tensordot(rotations, response, 2) for response in self._responses)
        delay = self.errors.delay_at(self.progress(frame))
        matrix = np.array(
            [[delay.xx, delay.xy, delay.xz], [delay.xy, delay.yy, delay.yz], [delay.xz, delay.yz, delay.zz]]
        )
        # A matrix of delays is a plain shift in time along each of its eigenvectors.
        leads, ways = np.linalg.eigh(matrix[: self.dimensions, : self.dimensions])
        for lead, way in zip(leads, ways.T, strict=True):
            gained = self.waveform.sampled(self.waveform.k, -lead * self.dwell) - self._nominal
            k += (way @ rotations @ gained.T)[..., None] * way
        if any(self.errors.phase):
            strength = np.gradient(self._nominal, axis=0) * self.oversampling
            phase += np.asarray(self.errors.phase) @ rotations[:, :2] @ strength.T
        if self.errors.jitter:
            jitter = self.random(JITTER, frame).normal(0, self.errors.jitter, (self.n_readouts, 1, self.dimensions))
            k += jitter[rows] / self.oversampling
        return k, phase

    def _samples(self, signal: Signal, rotations: Array, frame: int, rows: Array, perfect: bool) -> Array:
        if perfect:
            return signal(self._wanted(rotations[rows]))
        k, phase = self._played(rotations[rows], frame, rows)
        return signal(k) * np.exp(1j * phase).astype(np.complex64)

    def _of_plane(self, image: Array, frame: int, slice: int, shot: int | None) -> Signal:
        if shot is None or self.magnet == Magnet():
            return partial(self.subject.signal, self.in_shot(image, frame, slice, shot))
        return partial(self._in_fields, self.in_shot(image, frame, slice, shot), frame, slice)

    def _in_fields(self, image: Array, frame: int, slice: int, k: Array) -> Array:
        magnet, positions, seconds = self.magnet, self.subject.positions, self._seconds
        maps, courses = magnet.hertz(positions).reshape(1, -1), np.broadcast_to(seconds, (1, *k.shape[:2]))
        if magnet.tesla:
            metres, axes = self.geometry.fov / 1000, self.geometry.directions[:2].T
            places = axes @ np.reshape(np.meshgrid(positions, positions), (2, -1)) * metres
            places += self.geometry.slice_position(slice, self.slices)[:, None] / 1000
            gradients = np.tensordot(axes, np.gradient(k, self.dwell * 1e-6, axis=1), (1, 2)) / (metres * GAMMA)
            shapes, phases = magnet.concomitant(places, gradients, self.dwell * 1e-6)
            maps, courses = np.vstack([maps, shapes]), np.vstack([courses, phases - phases[..., [self.centre_sample]]])
        fat = fatty(self.phantom, positions) if magnet.fat else 0
        tissues = [(image * (1 - fat), 0.0), (image * fat, FAT_SHIFT * magnet.resonance)][: 1 + magnet.fat]
        samples = np.zeros((self.coils, *k.shape[:2]), np.complex64)
        for in_space, in_time in separated(maps, courses.reshape(len(maps), -1)):
            for tissue, shift in tissues:
                turn = np.exp(-2j * np.pi * (shift + magnet.drift * self.progress(frame)) * seconds)
                seen = self.subject.signal(tissue * in_space.reshape(image.shape), k)
                samples += seen * (in_time.reshape(k.shape[:2]) * turn)
        return samples

    def _of_solid(self, frame: int, shot: int | None, k: Array) -> Array:
        # As from rigid motion under a gradient: a constant phase, and a linear one, which is a shift of k.
        offset, *slope = self.random(SHOT, frame, shot or 0).normal(size=4) * self.shot_phase * (shot is not None)
        shifted = k - np.divide(slope, np.pi)
        seconds = self._seconds * (shot is not None)
        shifted = shifted + np.outer(seconds, self.magnet.slope())
        phase = 0.7 * offset - 2 * np.pi * (self.magnet.offset + self.magnet.drift * self.progress(frame)) * seconds
        return self.solid_subject.signal(self.station(frame, 0), shifted) * np.exp(1j * phase).astype(np.complex64)

    @property
    def _seconds(self) -> Array:
        """[sample], since the excitation."""
        return (self.waveform.times - self.waveform.times[self.centre_sample]) * 1e-6 + self.magnet.echo_time * 1e-3

    @property
    def _paths(self) -> dict[str, str]:
        return VOLUME_PATHS if self.is_volume else PLANE_PATHS

    @cached_property
    def _nominal(self) -> Array:
        # Rounding takes out what summing the gradient left at the centre.
        return self.waveform.sampled(self.waveform.k).round(9)

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        return self.system.play(self.waveform, self.geometry.directions[: self.dimensions])


@dataclass(frozen=True, kw_only=True)
class PathStack(SlabScan, PathScan):  # type: ignore[misc]  # a stack is acquired whole, not by slice
    """A stack of any 2D path. The gradient along z has no error."""

    path: str = "spiral"
    dwell: float = 2.5

    @property
    def title(self) -> str:
        return f"a stack of {'spirals' if self.path.startswith('spiral') else 'stars'}"
