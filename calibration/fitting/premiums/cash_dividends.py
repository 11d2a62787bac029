"""Quotes on a share that pays cash: take out what the dividends add under the model, fit what is left, and repeat.

A fit sees each option through its forward alone. But a spot that drops by a fixed amount is more volatile than one
that pays a yield, so the same forward gives a higher price. That difference counts as premium, with any for early
exercise.
"""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

import fstjax as fst

from ...quotes import Surface
from ...quotes.black import Floats
from ...quotes.surface import Premium, renetted
from .. import premiums
from . import AnySolution

_WIDTH = 8  # strikes to a call: each is a solve of its own, and one width needs one program
_AMERICAN_BOUND = 1e-4  # four times quicker than the standard one, and errors are mostly a tenth of it or less


def set_aside(surface: Surface) -> Surface:
    """What a first fit sees: Europeans, on a share whose dividends are a yield."""
    return dataclasses.replace(surface, style="european", dividends=())


def premium_of(model: fst.Model, surface: Surface) -> Premium:
    paying, plain = surface.market, set_aside(surface).market
    is_american, first = surface.style == "american" and not surface.from_vols, surface.dividends[0][0]

    def excess(kind: type[fst.Call | fst.Put], strikes: Floats, time: float) -> Floats:
        european = fst.European(kind(strikes), time)
        if is_american:
            whole = fst.price(fst.American(european.payoff, time), model, paying, accuracy=_AMERICAN_BOUND)
        else:
            whole = fst.price(european, model, paying)
        return np.asarray(whole - fst.price(european, model, plain))

    def premium(maturity: Floats, strike: Floats, is_call: NDArray[np.bool_]) -> Floats:
        result = np.zeros(len(strike))
        is_call = is_call & is_american  # by parity, a European call gains as much as the put
        for time in np.unique(maturity if is_american else maturity[maturity >= first - 1e-9]):
            for call in np.unique(is_call[maturity == time]):
                rows = np.flatnonzero((maturity == time) & (is_call == call))
                for part in np.split(rows, range(_WIDTH, len(rows), _WIDTH)):
                    values = excess(fst.Call if call else fst.Put, np.resize(strike[part], _WIDTH), time)
                    result[part] = values[: len(part)]
        return result

    return premium


def _less_premium(model: fst.Model, surface: Surface) -> Surface:
    premium = premium_of(model, surface)
    exercisable = surface.style == "american" and not surface.from_vols
    return surface.without_premium(premium) if exercisable else renetted(surface, premium)


def settle(solution: AnySolution, surface: Surface, assumptions: list[str]) -> AnySolution:
    """From a fit to `set_aside(surface)`, iterate until a new premium barely moves the quotes' vols."""
    try:
        fst.price(fst.European(fst.Put(np.full(_WIDTH, surface.spot)), 0.0), solution.model, surface.market)
    except ValueError as error:
        raise ValueError(
            f"{error} Fit another model, or leave dividends= (--cash-dividend) out: the forwards then carry them."
        ) from error
    solution, sure = premiums.settle(
        solution,
        surface,
        functools.partial(premiums.watched, _less_premium),
        lambda misses: max(1e-5, 0.1 * misses.median()),
        "the dividends' effect on the prices",
        "Check their amounts, and give the interest rate (--rate)",
    )
    also = " and early exercise" if surface.style == "american" and not surface.from_vols else ""
    assumptions.append(f"What the cash dividends{also} add to each price under the model was taken out of the quotes.")
    if not sure:
        assumptions.append("Under this model, some of the prices behind that may miss their bound.")
    return solution
