"""American quotes: take out the model's own early-exercise premium, fit the Europeans that are left, and repeat."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fstjax as fst
from fstjax.engine.accuracy import Accuracy
from fstjax.engine.processes import process_of

from ..piecewise.solution import PieceSolution
from ..quotes import Surface
from ..quotes.black import Floats
from ..quotes.surface import Premium
from .problem import Solution

AnySolution = TypeVar("AnySolution", Solution, PieceSolution)

_STRIP = 256
_KNOTS = 16
_ROUNDS = 25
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

        with ThreadPoolExecutor(2) as pool:  # calls and puts are two programs, which compile and run side by side
            list(pool.map(fill, (False, True)))
        return result

    return premium


def _less_premium(solution: AnySolution) -> tuple[Surface, bool]:
    """The surface less the model's premium, and whether that is sure to be within the bound.

    Fitted tails are often heavy, and would take each strip through several sizes. One middling size mostly serves.
    """
    accuracy: Accuracy
    has_variance = process_of(solution.model, solution.surface.market).has_variance
    for accuracy in (_UNDER_VARIANCE,) if has_variance else (_MIDDLING, "standard"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fst.AccuracyWarning)
            surface = solution.surface.without_premium(premium_of(solution.model, solution.surface.market, accuracy))
        if sure := not any(issubclass(warning.category, fst.AccuracyWarning) for warning in caught):
            break
    return surface, sure


def _change(old: Surface, new: Surface) -> float:
    """The root mean square change in the vols that both surfaces have."""
    both = pd.merge(old.quotes, new.quotes, on=["maturity", "strike", "is_call"])
    return float(np.sqrt(np.mean((both["vol_x"] - both["vol_y"]) ** 2)))


def settle(solution: AnySolution, assumptions: list[str]) -> AnySolution:
    """Iterate until a new premium moves the quotes' vols by a negligible part of the fit's error.

    Each round shrinks that move by a factor of ten or more, so what is left is far smaller than the last one.
    """
    last = np.inf
    for done in range(_ROUNDS):
        surface, sure = _less_premium(solution)
        change = _change(solution.surface, surface)
        solution = solution.problem.polish(surface, solution.point)
        solution.problem.search.progress(done + 1, done + 2)
        quotes = solution.quotes()
        misses = (quotes["model_vol"] - quotes["vol"]).abs()
        error = np.sqrt(np.mean(misses**2))
        # A fit by pieces misses only a few wide quotes by much, and those make up its mean square.
        usual = misses.median() if isinstance(solution, PieceSolution) else error
        # Quotes that cross a threshold of the cleaning, in and out, leave a small change that never shrinks.
        if change <= max(1e-6, 0.02 * usual) or 0.9 * last < change <= 0.1 * error:
            break
        last = change
    else:
        solution = solution._replace(
            failure=f"the early-exercise premium still moved the vols by {change:.2g} after {_ROUNDS} rounds. "
            "Give the interest rate (--rate), which American quotes determine poorly"
        )
    if not sure:
        assumptions.append("Under this model, some of the American prices behind that premium may miss their bound.")
    return solution


def netted(solution: AnySolution, assumptions: list[str]) -> AnySolution:
    """The fit again, if the quotes are American. It adds to `assumptions` how."""
    if solution.surface.style != "american":
        return solution
    if solution.surface.from_vols:
        assumptions.append("The quoted vols were taken to be net of the early-exercise premium already.")
        return solution
    assumptions.append("The model's own early-exercise premium was taken out of the American quotes.")
    return settle(solution, assumptions)
