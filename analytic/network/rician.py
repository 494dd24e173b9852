"""The law of Rician fading, of which Rayleigh's is the case without a direct path."""

import numpy as np
import scipy

from analytic.arrays import Array


def chance_below(gain: Array, direct_over_scattered: float) -> Array:
    """That a fade, as a factor on the mean power, is under a gain.

    2 (K + 1) times the fade is noncentral chi-squared, with two degrees of freedom and centre 2 K.
    """
    k = direct_over_scattered
    surely_above = 40 * (k + 10)  # The chance is 1 from here on.
    return np.asarray(scipy.special.chndtr(np.minimum(2 * (k + 1) * gain, surely_above), 2, 2 * k))
