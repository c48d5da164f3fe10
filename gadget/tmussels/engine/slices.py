"""What the echoes, sets and frames of one slice or volume share: virtual coils, the reference for phase, and fields."""

from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.espirit import CoilMaps
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.shared import SliceFields
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.fourier import power
from tmussels.parallel import lazy

UNRELATED = 0.5  # of the maps' energy. A reference that holds less was learnt from noise, or from another body


@dataclass(frozen=True)
class _Reference:
    channels: Array  # [channel], their numbers
    matrix: Array  # [virtual coil, channel]
    maps: CoilMaps


@dataclass
class Slice:
    """It outlives every learning. Within a stack, `z` counts the slices, and None stands for the whole slab."""

    # Its first waveform's samples and reach at either end, and the outline of each image that this last learnt on.
    outlines: tuple[Array, list[Array]] | None = None
    _coils: dict[int | None, tuple[Array, VirtualCoils]] = field(default_factory=dict)
    _references: dict[int | None, _Reference] = field(default_factory=dict)
    _fields: dict[int | None, SliceFields] = field(default_factory=dict)
    _slab: tuple[Array, Array] | None = None  # channels, and their mixture [1, channel] that sees a whole stack

    @lazy
    def uncorrected(self) -> "Slice":
        """The same for the uncorrected images, which must not bear on the others."""
        return Slice()

    def coils(self, frame: KData, own: VirtualCoils, z: int | None = None) -> VirtualCoils:
        """The slice's virtual coils, unless they lose signal that the frame's `own` hold."""
        held = self._coils.get(z)
        if not (held and np.array_equal(held[0], frame.channel_numbers) and held[1].stand_for(own)):
            self._coils[z] = frame.channel_numbers, own
        return self._coils[z][1]

    def fields(self, z: int | None = None) -> SliceFields:
        return self._fields.setdefault(z, SliceFields())

    def see_slab(self, frame: KData, coils: VirtualCoils) -> None:
        """The slices of a stack all take their phase from the first of these, so that it runs on between them."""
        self._slab = self._slab or (frame.channel_numbers, coils.matrix[:1])

    def referenced(self, frame: KData, imager: SenseModel, z: int | None = None) -> SenseModel:
        """With the phase of the slice's first image, which is that of its strongest virtual coil."""
        channels, matrix = frame.channel_numbers, imager.coils.matrix
        if held := self._references.get(z):
            to_held = _between(channels, matrix, held.channels, held.matrix)
            maps = replace(held.maps, blurred=np.tensordot(to_held.conj().T, held.maps.blurred, 1))
            if _likeness(maps, imager.maps) > UNRELATED:
                return replace(imager, reference=maps, phase=self._phase(held, z))
        self._references[z] = held = _Reference(channels, matrix, imager.maps)
        return replace(imager, phase=self._phase(held, z))

    def _phase(self, held: _Reference, z: int | None) -> CoilMaps:
        if z is None or self._slab is None:
            return held.maps.strongest(1)
        mixture = _between(held.channels, held.matrix, *self._slab)
        return replace(held.maps, blurred=np.tensordot(mixture, held.maps.blurred, 1))


def _between(channels: Array, matrix: Array, new_channels: Array, new_matrix: Array) -> Array:
    """From one set of virtual coils to another, [new, old], through the channels that both have. Its norm is near 1."""
    mixing = new_matrix[:, np.isin(new_channels, channels)] @ np.linalg.pinv(matrix[:, np.isin(channels, new_channels)])
    return (mixing / (np.abs(mixing).max(initial=0) or 1)).astype(np.complex64)


def _likeness(reference: CoilMaps, maps: CoilMaps) -> float:
    """The share of the maps' energy that lies along the reference."""
    along = (reference.on(maps.grid).conj() * maps.blurred).sum(0)
    return float(power(along).sum() / (power(maps.blurred).sum() + 1e-30))
