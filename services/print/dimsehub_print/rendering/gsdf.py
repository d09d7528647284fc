"""The Grayscale Standard Display Function, and the densities that it gives a film (PS3.14)."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike, NDArray

Levels = NDArray[np.floating[Any]]

# PS3.14 7.1: a, c, e, g, m over 1, b, d, f, h, k, in powers of the logarithm of the index.
_NUMERATOR = (-1.3011877, 8.0242636e-2, 1.3646699e-1, -2.5468404e-2, 1.3635334e-3)
_DENOMINATOR = (1, -2.5840191e-2, -1.0320229e-1, 2.8745620e-2, -3.1978977e-3, 1.2992634e-4)


def luminance(jnd: ArrayLike) -> Levels:
    """In cd/m², of an index of just-noticeable differences from 1 to 1023."""
    powers = np.log(jnd)
    return np.asarray(10 ** (polyval(powers, _NUMERATOR) / polyval(powers, _DENOMINATOR)))


_INDICES = np.linspace(1, 1023, 16353)
_LUMINANCES = luminance(_INDICES)


def jnd_index(candelas: ArrayLike) -> Levels:
    """The standard's own formula for this is not the exact inverse, which a round trip needs."""
    return np.asarray(np.interp(np.asarray(candelas, float), _LUMINANCES, _INDICES))


class ViewingConditions(NamedTuple):
    """A range of densities, in hundredths of OD, under a light (PS3.14 7.2)."""

    lightest: int
    darkest: int
    illumination: int
    ambient: int

    @classmethod
    def of(cls, values: Mapping[str, str]) -> Self:
        keywords = ("MinDensity", "MaxDensity", "Illumination", "ReflectedAmbientLight")
        return cls(*(int(values[keyword]) for keyword in keywords))

    def density(self, p_values: ArrayLike) -> Levels:
        """P-values run from 0 to 1 here, evenly spaced for the eye."""
        dark, light = self._jnd([self.darkest, self.lightest])
        through = luminance(dark + np.asarray(p_values) * (light - dark)) - self.ambient
        densities = -100 * np.log10(np.maximum(through, 1e-9) / self.illumination)
        return np.asarray(np.clip(densities, self.lightest, self.darkest))

    def p_value(self, densities: ArrayLike) -> Levels:
        dark, light = self._jnd([self.darkest, self.lightest])
        return np.asarray(np.clip((self._jnd(densities) - dark) / max(light - dark, 1e-9), 0, 1))

    def _jnd(self, densities: ArrayLike) -> Levels:
        return jnd_index(self.ambient + self.illumination * 10 ** (np.asarray(densities) / -100))
