"""What the echoes, sets and frames of one slice or volume share: virtual coils, a reference for phase, and fields.

In a stack, `z` counts the slices, and None stands for the whole slab.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.tracker import SliceFields
from tmussels.engine.estimators.coregistration import ReferenceImages
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.fourier import power

# The share of the coil maps' energy that must lie along a reference. With less, that came from noise or another body.
LEAST_LIKENESS = 0.5


@dataclass(frozen=True)
class _Mixtures:
    """Virtual coils as sums of the receiver's channels."""

    channels: Array  # [channel], their numbers
    matrix: Array  # [virtual coil, channel]

    def towards(self, new: "_Mixtures") -> Array:
        """The matrix [new, old] to other virtual coils, through the channels that both have. Its norm is near 1."""
        shared_old = self.matrix[:, np.isin(self.channels, new.channels)]
        shared_new = new.matrix[:, np.isin(new.channels, self.channels)]
        mixing = shared_new @ np.linalg.pinv(shared_old)
        return (mixing / (np.abs(mixing).max(initial=0) or 1)).astype(np.complex64)


@dataclass(frozen=True)
class _PhaseReference:
    mixtures: _Mixtures
    maps: CoilMaps


@dataclass
class SliceState:
    """It outlives every calibration, so that all images of the slice have comparable phases."""

    reference_images: ReferenceImages | None = None  # what other trajectories' images are registered to
    _coils: dict[int | None, tuple[Array, VirtualCoils]] = field(default_factory=dict)  # with their channel numbers
    _phase_references: dict[int | None, _PhaseReference] = field(default_factory=dict)
    _fields: dict[int | None, SliceFields] = field(default_factory=dict)
    _slab_coil: _Mixtures | None = None  # one virtual coil that sees a whole stack

    def shared_coils(self, kdata: KData, own: VirtualCoils, z: int | None = None) -> VirtualCoils:
        """The slice's virtual coils. The frame's `own` replace them if they would lose signal."""
        if z in self._coils:
            channels, coils = self._coils[z]
            if np.array_equal(channels, kdata.channel_numbers) and coils.stand_for(own):
                return coils
        self._coils[z] = kdata.channel_numbers, own
        return own

    def fields(self, z: int | None = None) -> SliceFields:
        return self._fields.setdefault(z, SliceFields())

    def set_slab_coil(self, kdata: KData, coils: VirtualCoils) -> None:
        """All slices of a stack take their phase from one coil, so that the phase runs on from slice to slice."""
        if not self._slab_coil:
            self._slab_coil = _Mixtures(kdata.channel_numbers, coils.matrix[:1])

    def with_shared_phase(self, kdata: KData, model: SenseModel, z: int | None = None) -> SenseModel:
        """The model, with the phase that the slice's first image had in its strongest virtual coil."""
        mixtures = _Mixtures(kdata.channel_numbers, model.coils.matrix)
        reference = self._phase_references.get(z)
        if reference:
            from_reference = mixtures.towards(reference.mixtures).conj().T
            maps = replace(reference.maps, blurred=np.tensordot(from_reference, reference.maps.blurred, 1))
            if _likeness(maps, model.maps) > LEAST_LIKENESS:
                return replace(model, reference=maps, phase=self._phase_coil(reference, z))
        reference = _PhaseReference(mixtures, model.maps)
        self._phase_references[z] = reference
        return replace(model, phase=self._phase_coil(reference, z))

    def _phase_coil(self, reference: _PhaseReference, z: int | None) -> CoilMaps:
        """The map of the one virtual coil whose phase the images get."""
        if z is None or self._slab_coil is None:
            return reference.maps.strongest(1)
        mixture = reference.mixtures.towards(self._slab_coil)
        return replace(reference.maps, blurred=np.tensordot(mixture, reference.maps.blurred, 1))


def _likeness(reference: CoilMaps, maps: CoilMaps) -> float:
    """The share of the maps' energy that lies along the reference."""
    along = (reference.on(maps.grid).conj() * maps.blurred).sum(0)
    return float(power(along).sum() / (power(maps.blurred).sum() + 1e-30))
