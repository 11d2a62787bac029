"""American quotes: take out the model's own early-exercise premium, fit the Europeans that are left, and repeat."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fstjax as fst
from fstjax._jax.threads import side_by_side
from fstjax.engine.accuracy import Accuracy
from fstjax.engine.processes import process_of

from ...quotes import Surface
from ...quotes.black import Floats
from ...quotes.surface import Premium
from .. import premiums
from . import AnySolution

_STRIP = 256
_KNOTS = 16
_MIDDLING = fst.Grid(8192)
_UNDER_VARIANCE = 1e-4  # of the spot. The usual bound takes ten times as long, for the strikes next to the boundary


def _padded(curve: Any) -> fst.Curve:
    """The same curve with more knots past its last, so that another chain runs the same compiled program."""
    times, rates = np.asarray(curve.times), np.asarray(curve.zero_rates)
    extra = -len(times) % _KNOTS
    later = np.append(times, times[-1] + np.arange(1, extra + 1))
    return fst.Curve(jnp.asarray(later), jnp.asarray(np.pad(rates, (0, extra), "edge")))


def premium_of(model: fst.Model, market: fst.Market, accuracy: Accuracy = "standard") -> Premium:
    market = fst.Market(market.spot, _padded(market.rate), _padded(market.dividend_yield))

    def premium(maturity: Floats, strike: Floats, is_call: NDArray[np.bool_]) -> Floats:
        result = np.zeros(len(strike))

        def fill(call: bool) -> None:
            for time in np.unique(maturity[is_call == call]):
                rows = np.flatnonzero((maturity == time) & (is_call == call))
                for part in np.split(rows, range(_STRIP, len(rows), _STRIP)):
                    payoff = (fst.Call if call else fst.Put)(jnp.asarray(np.resize(strike[part], _STRIP)))
                    american = np.asarray(fst.price(fst.American(payoff, time), model, market, accuracy=accuracy))
                    european = np.asarray(fst.price(fst.European(payoff, time), model, market))
                    result[part] = np.maximum(american - european, 0)[: len(part)]

        with side_by_side(fill, (False, True), 2) as waits:  # calls and puts are two programs
            for wait in waits:
                wait()
        return result

    return premium


def _less_premium(model: fst.Model, surface: Surface) -> tuple[Surface, bool]:
    """Fitted tails are often heavy, and would take a strip through several sizes. One middling size mostly serves."""
    accuracy: Accuracy
    for accuracy in (_UNDER_VARIANCE,) if process_of(model, surface.market).has_variance else (_MIDDLING, "standard"):
        net, sure = premiums.watched(surface.without_premium, premium_of(model, surface.market, accuracy))
        if sure:
            break
    return net, sure


def settle(solution: AnySolution, assumptions: list[str]) -> AnySolution:
    def negligible(misses: pd.Series) -> float:
        return max(1e-6, 0.02 * solution.usual_miss(misses))

    remedy = "Give the interest rate (--rate), which American quotes determine poorly"
    settled, sure = premiums.settle(
        solution, solution.surface, _less_premium, negligible, "the early-exercise premium", remedy
    )
    if not sure:
        assumptions.append("Under this model, some of the American prices behind that premium may miss their bound.")
    return settled


def netted(solution: AnySolution, assumptions: list[str]) -> AnySolution:
    """The solution fitted again net of early exercise, if the quotes are American. It says how in `assumptions`."""
    if solution.surface.style != "american":
        return solution
    if solution.surface.from_vols:
        assumptions.append("The quoted vols were taken to be net of the early-exercise premium already.")
        return solution
    assumptions.append("The model's own early-exercise premium was taken out of the American quotes.")
    return settle(solution, assumptions)
