"""This module implements the Grayscale Standard Display Function (GSDF) for film (PS3.14)."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.floating[Any]]

# The coefficients of PS3.14 7.1, in rising powers of ln(j), where j is the JND index.
# The numerator has a, c, e, g and m. The denominator has 1, b, d, f, h and k.
_NUMERATOR = (-1.3011877, 8.0242636e-2, 1.3646699e-1, -2.5468404e-2, 1.3635334e-3)
_DENOMINATOR = (1, -2.5840191e-2, -1.0320229e-1, 2.8745620e-2, -3.1978977e-3, 1.2992634e-4)


def luminance(jnd: ArrayLike) -> FloatArray:
    """Return the luminance in cd/m² of a just-noticeable difference (JND) index from 1 to 1023."""
    log_jnd = np.log(jnd)
    return np.asarray(10 ** (polyval(log_jnd, _NUMERATOR) / polyval(log_jnd, _DENOMINATOR)))


_JND_INDEXES = np.linspace(1, 1023, 16353)
_LUMINANCES = luminance(_JND_INDEXES)


def jnd_index(luminances: ArrayLike) -> FloatArray:
    """Return the JND index of a luminance in cd/m².

    This interpolates in a table, because a round trip needs the exact inverse of `luminance`. The
    formula in the standard is only an approximation.
    """
    return np.asarray(np.interp(np.asarray(luminances, float), _LUMINANCES, _JND_INDEXES))


class ViewingConditions(NamedTuple):
    """The conditions are a film's density range and the light that it is viewed in (PS3.14 7.2).

    Densities are in hundredths of optical density, and light is in cd/m². P-values are scaled to
    run from 0 (black) to 1 (white).
    """

    min_density: int
    max_density: int
    illumination: int
    ambient_light: int

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, str]) -> Self:
        keywords = ("MinDensity", "MaxDensity", "Illumination", "ReflectedAmbientLight")
        return cls(*(int(attributes[keyword]) for keyword in keywords))

    def density(self, p_values: ArrayLike) -> FloatArray:
        """Return the densities at which a film shows these P-values."""
        black, white = self._jnd_of_density([self.max_density, self.min_density])
        jnd = black + np.asarray(p_values) * (white - black)
        transmitted = luminance(jnd) - self.ambient_light
        densities = -100 * np.log10(np.maximum(transmitted, 1e-9) / self.illumination)
        return np.asarray(np.clip(densities, self.min_density, self.max_density))

    def p_value(self, densities: ArrayLike) -> FloatArray:
        """Return the P-values that a film shows at these densities."""
        black, white = self._jnd_of_density([self.max_density, self.min_density])
        p_values = (self._jnd_of_density(densities) - black) / max(white - black, 1e-9)
        return np.asarray(np.clip(p_values, 0, 1))

    def _jnd_of_density(self, densities: ArrayLike) -> FloatArray:
        transmitted = self.illumination * 10 ** (np.asarray(densities) / -100)
        return jnd_index(self.ambient_light + transmitted)
