"""`fair_term`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .contracts.base import Contract
from .engine.accuracy import Accuracy
from .estimation import estimate
from .fields import as_array, declarations, is_traced, raise_invalid
from .inputs import broadcast_shape, prepare
from .market import Market
from .models.base import Model
from .pricing import price

_FIRST_STEP = 0.02  # of the term, or absolute if that is 0
_MOST_TRIALS = 24


def fair_term(
    option: Contract, term: str, model: Model, market: Market, *, value: float, accuracy: Accuracy = "standard"
) -> np.ndarray | float:
    """The level of one of a contract's terms at which it has a given value.

    The search starts at the contract's own level, and goes outward on both sides. A list of levels moves together.

    Args:
        option: One contract.
        term: The name of a numeric field of it, or of its payoff or inner option, such as `"strike"` or `"knock_in"`.
        model, market, accuracy: As for `price`, with one spot for each asset.
        value: The price wanted, in the spot's currency.

    Raises:
        ValueError: No valid level that was tried gives that price.
    """
    from scipy.optimize import brentq  # which pricing one option should not wait for

    inputs = option, model, market = prepare(option, model, market, accuracy)
    if not isinstance(option, Contract) or is_traced(inputs) or broadcast_shape(*inputs):
        raise ValueError("fair_term needs one contract and one spot, outside jit, vmap and grad. Loop over arrays.")
    leaves, structure = jax.tree.flatten(option)
    numeric = {place: name for place, (_, name, declared) in enumerate(declarations(option)) if "range" in declared}
    if len(places := [place for place, name in numeric.items() if name == term]) != 1:
        known = ", ".join(name for name in numeric.values() if list(numeric.values()).count(name) == 1)
        raise ValueError(f"term must be one of {known}, got {term!r}. A term that is None needs a level to start from.")
    start = np.asarray(leaves[places[0]])

    def moved(shift: float) -> Any:
        contract = jax.tree.unflatten(
            structure, [*leaves[: places[0]], as_array(start + shift), *leaves[places[0] + 1 :]]
        )
        raise_invalid(contract)
        return contract

    @functools.cache
    def miss(shift: float) -> float:
        return float(estimate(moved(shift), model, market, accuracy=accuracy).price) - value

    def is_valid(shift: float) -> bool:
        try:
            moved(shift)
        except ValueError:
            return False
        return True

    size = _FIRST_STEP * (float(np.abs(start).mean()) or 1.0)
    sides, prices = [_Side(size), _Side(-size)], [miss(0.0)]
    for _ in range(_MOST_TRIALS):
        for side in sides:
            if not is_valid(trial := side.reached + side.step):
                side.step, side.growth = side.step / 2, 0.5  # from here on it halves its way to the edge
                continue
            prices.append(miss(trial))
            if miss(side.reached) * miss(trial) <= 0:
                shift = brentq(miss, side.reached, trial, xtol=1e-8 * size)
                price(moved(shift), model, market, accuracy=accuracy)  # which warns if it is in doubt
                return start + shift if start.ndim else float(start + shift)
            side.reached, side.step = trial, side.step * side.growth
    raise ValueError(
        f"No {term} gives a price of {value:.8g}: those tried gave from {min(prices) + value:.8g} to "
        f"{max(prices) + value:.8g}. The value is in the spot's currency, and not a share of the notional."
    )


@dataclasses.dataclass
class _Side:
    """The search in one direction."""

    step: float
    reached: float = 0.0
    growth: float = 1.6
