"""The inverse of Black's formula, on NumPy's arrays or JAX's. It imports JAX only for the latter."""

import math
from typing import Any

import numpy as np

from .._jax.arrays import namespace, repeat

_TOLERANCE = 1e-9  # on the last step, relative to the deviation. Convergence is quadratic, so far less is left
_MOST_STEPS = 60
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def implied_deviation(time_value: Any, distance: Any) -> Any:
    """The standard deviation of the log-price, vol * sqrt(maturity), at which an option has this time value.

    Args:
        time_value: The undiscounted out-of-the-money price over min(forward, strike), above 0 and below 1.
        distance: |log(strike / forward)|. The two broadcast, and JAX can differentiate in both to third order.
    """
    xp = namespace(time_value, distance)
    if xp is np:
        from scipy.special import ndtr

        held = target, distance = np.log(time_value), np.asarray(distance)
    else:
        from jax.lax import stop_gradient
        from jax.scipy.special import ndtr

        held = stop_gradient((target := xp.log(time_value), distance))

    def newton(deviation: Any, target: Any, distance: Any) -> Any:
        """A step on the log of the time value, which is concave: from a lower bound it rises to the root."""
        d = deviation / 2 - distance / deviation
        log_value = xp.log(ndtr(d) - xp.exp(distance) * ndtr(d - deviation))
        return (target - log_value) * xp.exp(log_value + d**2 / 2) * _ROOT_TWO_PI

    def closer(state: tuple[Any, Any]) -> tuple[Any, Any]:
        deviation, steps_left = state
        step = newton(deviation, *held)
        return deviation + step, (steps_left - 1) * (xp.abs(step) > _TOLERANCE * deviation).any()

    symmetric = held[0] - held[1] / 2  # the log of the price over sqrt(forward * strike)
    lower_bound = xp.maximum(held[1] / xp.sqrt(-2 * symmetric), xp.exp(symmetric) * _ROOT_TWO_PI)
    deviation, _ = repeat(xp, lambda state: state[1] > 0, closer, (lower_bound, xp.asarray(_MOST_STEPS, int)))
    for _ in range(0 if xp is np else 2):  # each step at the root doubles the number of derivatives that are right
        deviation += newton(deviation, target, distance)
    return deviation
