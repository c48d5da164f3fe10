"""Simulated scans whose readouts are waveforms played by a gradient system: spokes, UTE, spirals and cones."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.exceptions import InputError
from tmussels.simulator.experiment import JITTER, SHOT, THERMAL, PlaneScan
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.hardware import GradientSystem
from tmussels.simulator.image_body import ImageBody
from tmussels.simulator.magnet import FAT_SHIFT, GAMMA, Magnet, fat_fraction_map, separable_factors
from tmussels.simulator.radial import GOLDEN_RATIO, UNIFORM_SPANS, check_ordering, ordered_angles
from tmussels.simulator.slabs import SlabScan
from tmussels.simulator.solids import Solid, SolidSubject, default_solid
from tmussels.simulator.waveforms import GradientWaveform, WaveformDesigner

PLANE_PATHS = {"spokes": "a radial scan", "ute": "a UTE scan", "spiral": "a spiral", "spiral-in": "an inward spiral"}
VOLUME_PATHS = {"spokes": "a 3D radial scan", "ute": "a 3D UTE scan", "cones": "a 3D scan of cones"}
GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)  # Chan et al., Magn Reson Med 2009
DEFAULT_SPIRAL_ARMS = 16
ALL_READOUTS = slice(None)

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
    solid: Solid = field(default_factory=default_solid)  # in 3D, takes the place of a `phantom` of shapes

    def __post_init__(self) -> None:
        check_ordering(self.ordering)
        if self.path not in self._path_titles:
            raise InputError(f"no path {self.path!r} in {self.dimensions}D: use {', '.join(self._path_titles)}")
        if self.is_volume and self.slices > 1:
            raise InputError("a volume is a cube of the matrix's size; leave the slices out")
        if self.errors.field or self.errors.sectors or any(self.errors.third):
            raise InputError("a second-order field, or a shift by angle, needs plain 2D spokes or EPI; leave it out")
        is_3d_encoded = self.is_volume or isinstance(self, SlabScan)
        if (self.magnet.tesla and is_3d_encoded) or (self.magnet.fat and self.is_volume):
            raise InputError("concomitant fields are simulated in 2D slices alone, and fat in slices and stacks")

    @property
    def is_volume(self) -> bool:
        return self.dimensions == 3

    @property
    def title(self) -> str:
        return self._path_titles[self.path]

    @property
    def kind(self) -> str:
        if self.is_volume:
            return "volume"
        return "radial" if self.path == "spokes" else "path"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.matrix,) * self.dimensions

    @property
    def n_readouts(self) -> int:
        """The number of readouts in each frame. By default a plane is fully sampled, and a volume about by half."""
        if self.spokes:
            return self.spokes
        if self.is_volume:
            return round(self.matrix**2 * (1.6 if self.path == "ute" else 0.8))
        if self.path == "spokes":
            return round(self.matrix * np.pi / 2) | 1  # an odd number
        if self.path == "ute":
            return round(self.matrix * np.pi)
        return DEFAULT_SPIRAL_ARMS

    @cached_property
    def waveform(self) -> GradientWaveform:
        half = round(self.matrix * self.oversampling / 2)
        kmax = half / self.oversampling
        designer = WaveformDesigner(kmax, 1 / self.oversampling, self.dwell, self.ramp, self.dead_time)
        if self.path == "spokes":
            return designer.spoke(round(self.echo * half))
        if self.path.startswith("spiral"):
            return designer.spiral(self.arms or self.n_readouts, self.thinning, self.path == "spiral-in")
        return designer.cone() if self.path == "cones" else designer.half_spoke()

    @property
    def centre_sample(self) -> int:
        return int(np.linalg.norm(self._nominal_waveform, axis=1).argmin())

    @cached_property
    def solid_subject(self) -> SolidSubject:
        solid = self.phantom.as_solid(self.matrix) if isinstance(self.phantom, ImageBody) else self.solid
        return SolidSubject(solid, self.matrix, self.coils)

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
        return self._nominal_k(self.rotations(frame, twist))

    def true_k(self, frame: int = 0, twist: float = 0.0) -> Array:
        """Where the samples really lie, [readout, sample, (x, y[, z])]."""
        return self._true_k_and_phase(self.rotations(frame, twist), frame)[0]

    def true_phase(self, frame: int = 0, twist: float = 0.0) -> Array:
        """What B0 eddy currents add to the samples' phase, [readout, sample], in radians."""
        return self._true_k_and_phase(self.rotations(frame, twist), frame)[1]

    def acquire(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> KData:
        """One frame of one slice, or one volume. With `perfect`, nothing is in error and the noise is the same."""
        samples, k = zip(*self.batches(frame, slice, perfect), strict=True)
        noise = self.noise_covariance if self.coupling else None
        return KData(np.concatenate(samples, 1), np.concatenate(k), noise, kind=self.kind, dwell=self.dwell)

    def batches(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield samples [coil, readout, sample] and their nominal k in batches, so that no volume is in memory."""
        rotations = self.rotations(frame)
        for shot, readouts in self.runs():
            shot_or_perfect = None if perfect else shot
            if self.is_volume:
                signal: Signal = partial(self._solid_signal, frame, shot_or_perfect)
                n_batches = math.ceil(len(readouts) / self.solid_subject.solid.readouts_at_once)
            else:
                signal = self._plane_signal(self.magnetisation(frame, slice), frame, slice, shot_or_perfect)
                n_batches = 1
            for rows in np.array_split(readouts, n_batches):
                samples = self._samples(signal, rotations, frame, rows, perfect)
                samples += self.noise(samples.shape[1:], THERMAL, frame, slice, int(rows[0]))
                yield samples, self._nominal_k(rotations[rows])

    def record(self, image: Array, frame: int, slice: int, perfect: bool, twist: float = 0.0) -> Array:
        rotations = self.rotations(frame, twist)
        shots = []
        for shot, rows in self.runs():
            signal = self._plane_signal(image, frame, slice, None if perfect else shot)
            shots.append(self._samples(signal, rotations, frame, rows, perfect))
        return np.concatenate(shots, axis=1)

    def rotations(self, frame: int = 0, twist: float = 0.0) -> Array:
        """Return each readout's weights of the waveform's components, [readout, axis, component].

        `twist` turns all readouts about z, in radians.
        """
        z, azimuth = self._directions(frame)
        azimuth = azimuth + twist
        if self.turning and self.ordering in UNIFORM_SPANS:
            azimuth = azimuth + frame * 2 * np.pi / GOLDEN_RATIO**2
        x, y = np.sqrt(1 - z**2) * [np.cos(azimuth), np.sin(azimuth)]
        if self._nominal_waveform.shape[1] == 1:  # a straight readout
            return np.stack([x, y, z], 1)[:, : self.dimensions, None]
        zero = np.zeros(self.n_readouts)
        rotations = np.array([[x, -y, zero], [y, x, zero], [zero, zero, z]])
        return np.moveaxis(rotations, -1, 0)[:, : self.dimensions, : self.dimensions]

    def _directions(self, frame: int) -> tuple[Array, Array]:
        """Return the z of each readout's unit direction, and the azimuth in radians. Both are [readout]."""
        count = self.n_readouts
        is_full_spoke = self.path == "spokes"
        is_uniform = self.ordering in UNIFORM_SPANS
        if not self.is_volume:
            azimuth = ordered_angles(self.ordering, count, frame)
            if not (is_full_spoke or is_uniform):
                azimuth = azimuth * 2  # a readout that ends at the centre needs the golden angle of the whole circle
            return np.zeros(count), azimuth

        index = np.arange(count)
        if is_uniform:
            from_pole = (index + 0.5) / count
            turns = index / GOLDEN_RATIO**2
        else:
            from_pole, turns = np.outer(GOLDEN_MEANS, frame * count + index) % 1
        is_half_sphere = is_full_spoke and self.ordering != "uniform360"
        z_range = 1 if is_half_sphere else 2
        return 1 - from_pole * z_range, 2 * np.pi * turns

    def _nominal_k(self, rotations: Array) -> Array:
        """Return the nominal k [readout, sample, axis] of readouts with these `rotations`."""
        return self._nominal_waveform @ rotations.swapaxes(1, 2)

    def _true_k_and_phase(
        self, rotations: Array, frame: int, rows: Array | slice = ALL_READOUTS
    ) -> tuple[Array, Array]:
        """Return the true k [readout, sample, axis] and the B0 phase [readout, sample] of readouts with `rotations`.

        `rows` are the readouts' indices in the frame.
        """
        k_response, phase_response = self._responses
        k = np.tensordot(rotations, k_response, 2)
        phase = np.tensordot(rotations, phase_response, 2)

        # A matrix of delays is a plain shift in time along each of its eigenvectors.
        delay = self.errors.delay_at(self.progress(frame))
        matrix = np.array(
            [[delay.xx, delay.xy, delay.xz], [delay.xy, delay.yy, delay.yz], [delay.xz, delay.yz, delay.zz]]
        )
        eigenvalues, eigenvectors = np.linalg.eigh(matrix[: self.dimensions, : self.dimensions])
        for samples_early, direction in zip(eigenvalues, eigenvectors.T, strict=True):
            shift = self.waveform.sampled(self.waveform.k, -samples_early * self.dwell) - self._nominal_waveform
            k += (direction @ rotations @ shift.T)[..., None] * direction

        if any(self.errors.phase):
            gradient = np.gradient(self._nominal_waveform, axis=0) * self.oversampling  # 1 at full strength
            phase += np.asarray(self.errors.phase) @ rotations[:, :2] @ gradient.T
        if self.errors.jitter:
            jitter = self.random(JITTER, frame).normal(0, self.errors.jitter, (self.n_readouts, 1, self.dimensions))
            k += jitter[rows] / self.oversampling
        return k, phase

    def _samples(self, signal: Signal, rotations: Array, frame: int, rows: Array, perfect: bool) -> Array:
        """Return the noise-free samples [coil, readout, sample] of the frame's readouts `rows`."""
        if perfect:
            return signal(self._nominal_k(rotations[rows]))
        k, phase = self._true_k_and_phase(rotations[rows], frame, rows)
        samples = self.head_course(frame).signal(signal, k, rows) if self.head_movement else signal(k)
        return samples * np.exp(1j * phase).astype(np.complex64)

    def _plane_signal(self, image: Array, frame: int, slice: int, shot: int | None) -> Signal:
        """Return the signal equation of an image [y, x] on the fine grid. None stands for a perfect shot."""
        shot_image = self.in_shot(image, frame, slice, shot)
        if shot is None or self.magnet == Magnet():
            return partial(self.subject.signal, shot_image)
        return partial(self._off_resonant_signal, shot_image, frame, slice)

    def _off_resonant_signal(self, image: Array, frame: int, slice: int, k: Array) -> Array:
        """Return samples [coil, readout, sample] under the shim, the concomitant fields, fat's shift and the drift."""
        magnet = self.magnet
        seconds = self._sample_seconds
        # The phase in cycles is the sum over terms of maps [term, pixel] times courses [term, readout, sample].
        maps = magnet.hertz(self.subject.positions).reshape(1, -1)
        courses = np.broadcast_to(seconds, (1, *k.shape[:2]))
        if magnet.tesla:
            concomitant_maps, concomitant_courses = self._concomitant_terms(slice, k)
            maps = np.vstack([maps, concomitant_maps])
            courses = np.vstack([courses, concomitant_courses])

        tissues = [(image, 0.0)]  # each with its chemical shift in hertz
        if magnet.fat:
            assert not isinstance(self.phantom, ImageBody), "an image has no rim"
            fat_fraction = fat_fraction_map(self.phantom, self.subject.positions)
            tissues = [(image * (1 - fat_fraction), 0.0), (image * fat_fraction, FAT_SHIFT * magnet.resonance)]

        drift_hz = magnet.drift * self.progress(frame)
        samples = np.zeros((self.coils, *k.shape[:2]), np.complex64)
        for spatial, temporal in separable_factors(maps, courses.reshape(len(maps), -1)):
            for tissue, shift_hz in tissues:
                precession = np.exp(-2j * np.pi * (shift_hz + drift_hz) * seconds)
                term = self.subject.signal(tissue * spatial.reshape(image.shape), k)
                samples += term * (temporal.reshape(k.shape[:2]) * precession)
        return samples

    def _concomitant_terms(self, slice: int, k: Array) -> tuple[Array, Array]:
        """Return `Magnet.concomitant` for one slice, with a phase of zero at the centre of k-space."""
        positions = self.subject.positions
        fov_metres = self.geometry.fov / 1000
        dwell_seconds = self.dwell * 1e-6
        to_magnet_axes = self.geometry.directions[:2].T
        places = to_magnet_axes @ np.reshape(np.meshgrid(positions, positions), (2, -1)) * fov_metres
        places += self.geometry.slice_position(slice, self.slices)[:, None] / 1000
        k_velocity = np.gradient(k, dwell_seconds, axis=1)
        gradients = np.tensordot(to_magnet_axes, k_velocity, (1, 2)) / (fov_metres * GAMMA)
        maps, courses = self.magnet.concomitant(places, gradients, dwell_seconds)
        return maps, courses - courses[..., [self.centre_sample]]

    def _solid_signal(self, frame: int, shot: int | None, k: Array) -> Array:
        """Return samples [coil, readout, sample] of the volume. A perfect shot, None, has no phase and no field."""
        error_scale = 0 if shot is None else 1
        # As from rigid motion under a gradient: a constant phase, and a linear phase, which is a shift of k.
        constant, *linear = self.random(SHOT, frame, shot or 0).normal(size=4) * self.shot_phase * error_scale
        shifted_k = k - np.divide(linear, np.pi)
        # A linear shim shifts k too, in proportion to time.
        seconds = self._sample_seconds * error_scale
        shifted_k = shifted_k + np.outer(seconds, self.magnet.slope())
        hertz = self.magnet.offset + self.magnet.drift * self.progress(frame)
        phase = 0.7 * constant - 2 * np.pi * hertz * seconds
        samples = self.solid_subject.signal(self.station(frame, 0), shifted_k)
        return samples * np.exp(1j * phase).astype(np.complex64)

    @property
    def _sample_seconds(self) -> Array:
        """The time [sample] since the excitation."""
        since_centre_us = self.waveform.times - self.waveform.times[self.centre_sample]
        return since_centre_us * 1e-6 + self.magnet.echo_time * 1e-3

    @property
    def _path_titles(self) -> dict[str, str]:
        return VOLUME_PATHS if self.is_volume else PLANE_PATHS

    @cached_property
    def _nominal_waveform(self) -> Array:
        """The nominal k [sample, component]. Rounding removes the error that summing leaves at the centre."""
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
