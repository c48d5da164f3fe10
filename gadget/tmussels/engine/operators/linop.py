"""The corrected signal equation as a sigpy operator. It is loaded on demand, as sigpy starts slowly."""

import numpy as np
from sigpy.linop import Linop

from tmussels.engine.data import Array
from tmussels.engine.operators.encoding import Encoding


class Forward(Linop):
    """Maps an image [*shape] to samples [coil, readout, sample], through coil maps [coil, *shape].

    The samples are multiplied by `factors` [readout, 1 or sample]. The encoding's weights must be 1 or 0.
    """

    def __init__(self, encoding: Encoding, maps: Array, factors: Array) -> None:
        self.encoding = encoding
        self.maps = maps.astype(np.complex64)
        self.factors = (factors * encoding.weights).astype(np.complex64)
        super().__init__((len(maps), *self.factors.shape), maps.shape[1:])

    def _apply(self, input: Array) -> Array:
        samples = self.encoding.forward(self.maps * input) * self.factors
        return samples.astype(np.result_type(input, np.complex64))

    def _adjoint_linop(self) -> Linop:
        return _Adjoint(self)


class _Adjoint(Linop):
    def __init__(self, forward: Forward) -> None:
        self._forward = forward
        super().__init__(forward.ishape, forward.oshape)

    def _apply(self, input: Array) -> Array:
        coil_images = self._forward.encoding.adjoint(input * self._forward.factors.conj())
        image = (self._forward.maps.conj() * coil_images).sum(0)
        return image.astype(np.result_type(input, np.complex64))

    def _adjoint_linop(self) -> Linop:
        return self._forward
