"""Holds the header's matrix against the data, since Philips' and Siemens' converters may write an interpolated one.

A readout then has too few samples for the matrix, as it also has once its oversampling is removed. The body tells the
two apart: it fills only the middle of an oversampled readout's projection.
Spacings are in cycles per reconstructed field of view, from sample to sample.
"""

import math

import numpy as np

from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.subset import odd_stride
from tmussels.stream.trajectory.units import USUAL_SPACINGS, acquired_edge, sample_spacing, stated_spacing

_SAME = 0.02  # relative difference between two spacings or two pixel sizes
_SIEMENS_SPACING = 0.5  # Its converter leaves this oversampling out of a non-Cartesian scan's header.
_NON_CARTESIAN = ("radial", "goldenangle", "spiral", "other")
_NEAR_EDGE = 0.9  # of the header's edge; a trajectory that ends sooner has allowed for the interpolation
_N_PROJECTIONS = 64
_N_BANDS = 16  # into which a projection is divided; the quietest gives the noise
_CLEAR_ECHO = 10  # the strongest sample's mean power over the weakest's
# Shares of the projections' energy that may lie outside the field of view.
_MAX_OUTSIDE = 0.1
_MAX_OUTSIDE_IF_RIVALLED = 0.02  # where a readout with no oversampling would fit the header's matrix


class AcquiredMatrix:
    """Decides once for each encoding, so that all images of a scan have one size."""

    def __init__(self, header: Header, notes: OperatorLog) -> None:
        self._header = header
        self._notes = notes
        self._shares: dict[int, float] = {}  # by encoding: the acquired matrix over the header's

    def spacing(self, raw: RawFrame, half: float, n_discarded: int) -> float:
        """Return the spacing of straight readouts that have no trajectory. The arguments are `sample_spacing`'s."""
        spacing = sample_spacing(self._header.encoding_of(raw.key.encoding), half, n_discarded)
        return spacing * self._share(raw, spacing)

    def known_share(self, encoding: int) -> float:
        """Return the acquired matrix over the header's, as far as the frames of this encoding have shown."""
        return self._shares.get(encoding, 1.0)

    def share_per_pixel(self, raw: RawFrame, k: Array, is_straight: bool) -> float:
        """Return the factor for a trajectory that counts cycles per pixel, and was scaled to the header's matrix.

        k [sample, axis] is one readout's, in cycles per field of view.
        """
        encoding = self._header.encoding_of(raw.key.encoding)
        is_marked = self._header.is_siemens and _has_siemens_mark(encoding)
        if not (is_marked or self._header.is_philips):
            return 1.0
        if np.linalg.norm(k, axis=-1).max() < _NEAR_EDGE * acquired_edge(encoding).min():
            return 1.0
        if is_straight:
            steps = np.diff(k[:, :2], axis=0) / (1, encoding.aspect)
            return self._share(raw, float(np.median(np.linalg.norm(steps, axis=-1))))
        if not is_marked:
            return 1.0
        self._notes.warn(
            "the header's matrix is twice its encoded lines, as for Siemens' interpolation, so the trajectory is taken "
            "to end at half that matrix; if the body is too large, set unit"
        )
        return 0.5

    def _share(self, raw: RawFrame, spacing: float) -> float:
        """Return the true spacing over the `spacing` at which the readouts would span the header's matrix."""
        number = raw.key.encoding
        encoding = self._header.encoding_of(number)
        expected = stated_spacing(encoding)
        omits_oversampling = self._header.is_siemens and expected == 1 and encoding.trajectory in _NON_CARTESIAN
        if omits_oversampling:
            expected = _SIEMENS_SPACING
        if spacing <= expected * (1 + _SAME):
            return 1.0
        if number not in self._shares:
            samples = raw.samples[raw.central_partition, :, odd_stride(len(raw.spokes), _N_PROJECTIONS)].astype(complex)
            envelope = np.sum(np.abs(samples) ** 2, (0, 1))
            if not envelope.max() > _CLEAR_ECHO * envelope.min():  # The slice lies outside the body.
                return 1.0
            may_interpolate = omits_oversampling or self._header.is_philips
            self._shares[number] = self._decide(_share_outside(samples, expected), spacing, expected, may_interpolate)
        return self._shares[number]

    def _decide(self, outside: float, spacing: float, expected: float, may_interpolate: bool) -> float:
        """`outside` is the share of the body that would lie outside the field of view at the `expected` spacing."""
        is_unsampled = math.isclose(spacing, 1, rel_tol=_SAME)
        if outside > (_MAX_OUTSIDE_IF_RIVALLED if is_unsampled else _MAX_OUTSIDE):
            self._notes.tell(f"the body's width shows that the readouts are oversampled {1 / spacing:.3g}-fold")
            return 1.0
        finding = "the readouts have too few samples for the header's matrix, and the body fills only their middle"
        if may_interpolate or spacing not in USUAL_SPACINGS:
            self._notes.warn(f"{finding}, so that matrix is taken as interpolated {spacing / expected:.3g}-fold")
            return expected / spacing
        if is_unsampled:
            self._notes.warn(
                f"{finding}; their oversampling is taken as removed, but if the body is too small, "
                "give the number of samples as the encoded matrix"
            )
        return 1.0


def _has_siemens_mark(encoding: Encoding) -> bool:
    """Under interpolation, Siemens' converter halves the encoded matrix along y, but not along x."""
    encoded = encoding.encoded
    recon = encoding.recon
    has_image_columns = (encoded.matrix[0], encoded.fov[0]) == (recon.matrix[0], recon.fov[0])
    pixel_ratio = (encoded.fov[1] / encoded.matrix[1]) / (recon.fov[1] / recon.matrix[1])
    counts_readouts = encoded.matrix[1] == encoding.limit("kspace_encoding_step_1").count
    return has_image_columns and math.isclose(pixel_ratio, 2, rel_tol=_SAME) and not counts_readouts


def _share_outside(samples: Array, spacing: float) -> float:
    """Return the share of the signal in samples [coil, readout, sample] that projects outside the field of view."""
    n_samples = samples.shape[-1]
    spectra = np.fft.fft(samples * np.hanning(n_samples))
    profile = np.fft.fftshift(np.sum(np.abs(spectra) ** 2, (0, 1)))
    noise = min(band.mean() for band in np.array_split(profile, min(_N_BANDS, n_samples)))
    signal = profile - noise
    positions = np.fft.fftshift(np.fft.fftfreq(n_samples, spacing))  # in fields of view
    return float(signal[np.abs(positions) > 0.5].sum() / signal.sum()) if signal.sum() > 0 else 1.0
