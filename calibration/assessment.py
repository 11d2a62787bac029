"""From a solution to a `Fit`: its errors, its parameters' errors, and what to warn of."""

import time
from typing import Any

import numpy as np
import pandas as pd

from fstjax.io.clock import Clock

from .advice import advice
from .fit import Fit
from .fitting.events import likely_event
from .fitting.minimum import Minimum, root_mean_square
from .quotes.black import Floats
from .quotes.errors import WARNING


def assess(solution: Minimum, settings: dict[str, Any], assumptions: list[str], began: float) -> Fit:
    """The `Fit` that describes a solution. `began` is the `time.perf_counter()` at which the work started."""
    surface, quotes = solution.surface, solution.quotes()
    parameters, correlation = _parameters(solution)
    used = quotes[quotes["weight"] > 0]
    misses = used["model_vol"] - used["vol"]
    rmse, inside = root_mean_square(misses), share_inside(used)
    dropped = surface.drop_counts | ({"zero weight": len(quotes) - len(used)} if len(used) < len(quotes) else {})
    clock = surface.clock or (Clock.of_day(surface.date) if surface.date else None)
    event = likely_event(used, solution.model, clock)
    return Fit(
        model=solution.model,
        market=surface.market,
        converged=solution.failure is None,
        quotes_read=surface.quotes_read,
        quotes_used=len(used),
        rmse_vol=rmse,
        rmse_price=root_mean_square(used["model_price"] - used["price"]),
        inside_spread=None if np.isnan(inside) else inside,
        parameters=parameters,
        correlation=correlation,
        expiries=surface.expiries.join(_by_expiry(used)),
        dropped=dropped,
        assumptions=(
            *(text for text in surface.assumptions if text not in surface.warnings),
            *assumptions,
            *_caveats(solution, used),
            *filter(None, [event, advice(solution.model, rmse, inside, event is not None)]),
        ),
        warnings=(
            *_warnings(solution, parameters),
            *(text.removeprefix(WARNING) for text in surface.warnings),
        ),
        source={
            "underlying": surface.underlying,
            "date": surface.date.isoformat() if surface.date else None,
            "style": surface.style,
        },
        settings=settings,
        seconds=time.perf_counter() - began,
        _solution=solution,
        _quotes=quotes,
        _clock=clock,
    )


def share_inside(quotes: pd.DataFrame) -> float:
    """The share of model prices between bid and ask, among the quotes that have both. NaN if none has."""
    return _inside(*quotes[["model_price", "bid", "ask"]].to_numpy().T)


def _inside(price: Floats, bid: Floats, ask: Floats) -> float:
    count = np.isfinite(bid + ask).sum()
    return float(((price >= bid) & (price <= ask)).sum() / count) if count else np.nan


def _parameters(solution: Minimum) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of parameters, and that of the correlations of their errors, which is empty if they have none."""
    table = pd.DataFrame({"value": solution.values, "standard_error": np.nan, "status": "fitted"}, solution.names)
    if (found := solution.uncertainty()) is None:
        return table, pd.DataFrame()
    covariance, status = found
    errors = np.sqrt(np.diag(covariance))
    scale = np.where(errors > 0, errors, np.nan)
    correlation = pd.DataFrame(np.clip(covariance / np.outer(scale, scale), -1, 1), table.index, table.index)
    return table.assign(standard_error=errors, status=status), correlation


def _by_expiry(quotes: pd.DataFrame) -> pd.DataFrame:
    columns = quotes[["maturity", "strike", "forward", "vol", "model_vol", "model_price", "bid", "ask"]].to_numpy()
    expiries, first = np.unique(quotes["expiry"], return_index=True)
    rows = [_smile(*own.T) for own in np.split(columns, first[1:])]
    return pd.DataFrame(rows, expiries, ["rmse_vol", "inside_spread", "atm_error", "skew_error"])


def _smile(
    time: Floats, strike: Floats, forward: Floats, vol: Floats, model_vol: Floats, *prices: Floats
) -> list[float]:
    """One expiry's errors. A line through those within a standard deviation of the forward gives the last two."""
    errors, logs = model_vol - vol, np.log(strike / forward)
    distance = logs / (vol * np.sqrt(time))[np.abs(logs).argmin()]
    near = np.abs(distance) <= max(1, np.sort(np.abs(distance))[:2][-1])
    slope, level = np.nan, errors[near].mean()
    if np.ptp(distance[near]) > 1e-6:
        slope, level = np.polyfit(distance[near], errors[near], 1)
    return [root_mean_square(errors), _inside(*prices), level, slope]


def _caveats(solution: Minimum, used: pd.DataFrame) -> list[str]:
    caveats = []
    if continued := int((~used["resolved"]).sum()):
        caveats.append(
            f"At {continued:,} far strikes the model's price is too small to give a vol; its smile was continued flat."
        )
    if (correlation := solution.serial_correlation()) > 0.5:
        caveats.append(
            f"Errors at neighbouring strikes have a correlation of {correlation:.2f}: they are the model's misfit more "
            "than noise. The standard errors take them as independent, so read those as lower limits."
        )
    return caveats


def _warnings(solution: Minimum, parameters: pd.DataFrame) -> list[str]:
    found = [] if solution.failure is None else [f"The fit did not converge: {solution.failure}."]
    bound = parameters[parameters["status"].str.endswith("bound")]
    if len(bound):
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in bound["value"].items())
        found.append(
            f"At a bound: {listed}. The other standard errors take {'them' if len(bound) > 1 else 'it'} as known."
        )
    if vague := list(parameters.index[parameters["status"] == "unidentified"]):
        found.append(
            f"Unidentified: {', '.join(vague)}. Very different values fit these quotes about as well, and may price "
            "other contracts differently. Fix a parameter, or use a simpler model."
        )
    return found
