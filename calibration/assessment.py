"""From a solution to a `Fit`: its errors, its parameters' errors, and what to warn of."""

from typing import Any

import numpy as np
import pandas as pd

from .fit import Fit
from .fitting.problem import Solution
from .fitting.uncertainty import serial_correlation, uncertainty
from .quotes.errors import WARNING


def root_mean_square(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def assess(solution: Solution, settings: dict[str, Any], assumptions: list[str], seconds: float) -> Fit:
    surface, quotes = solution.surface, solution.quotes()
    covariance, status = uncertainty(solution.objective, solution.point)
    names, errors = solution.problem.space.layout.names, np.sqrt(np.diag(covariance))
    parameters = pd.DataFrame({"value": solution.values, "standard_error": errors, "status": status}, index=names)
    scale = np.where(errors > 0, errors, np.nan)

    used = quotes[quotes["weight"] > 0]
    misses = used["model_vol"] - used["vol"]
    quoted = used.dropna(subset=["bid", "ask"])
    inside = quoted["model_price"].between(quoted["bid"], quoted["ask"])
    dropped = surface.drop_counts | ({"zero weight": len(quotes) - len(used)} if len(used) < len(quotes) else {})
    return Fit(
        model=solution.model,
        market=surface.market,
        converged=solution.failure is None,
        quotes_read=surface.quotes_read,
        quotes_used=len(used),
        rmse_vol=root_mean_square(misses),
        rmse_price=root_mean_square(used["model_price"] - used["price"]),
        inside_spread=float(inside.mean()) if len(inside) else None,
        parameters=parameters,
        correlation=pd.DataFrame(np.clip(covariance / np.outer(scale, scale), -1, 1), index=names, columns=names),
        expiries=surface.expiries.assign(rmse_vol=np.sqrt((misses**2).groupby(used["expiry"]).mean())),
        dropped=dropped,
        assumptions=(
            *(text for text in surface.assumptions if text not in surface.warnings),
            *assumptions,
            *_caveats(solution, used),
        ),
        warnings=(*_warnings(solution, parameters), *(text.removeprefix(WARNING) for text in surface.warnings)),
        source={
            "underlying": surface.underlying,
            "date": surface.date.isoformat() if surface.date else None,
            "style": surface.style,
        },
        settings=settings,
        seconds=seconds,
        _solution=solution,
        _quotes=quotes,
    )


def _caveats(solution: Solution, used: pd.DataFrame) -> list[str]:
    caveats = []
    if continued := int((~used["resolved"]).sum()):
        caveats.append(
            f"At {continued:,} far strikes the model's price is too small to give a vol; its smile was continued flat."
        )
    if (correlation := serial_correlation(solution.objective, solution.point)) > 0.5:
        caveats.append(
            f"Errors at neighbouring strikes have a correlation of {correlation:.2f}: they are the model's misfit more "
            "than noise. The standard errors take them as independent, so read those as lower limits."
        )
    return caveats


def _warnings(solution: Solution, parameters: pd.DataFrame) -> list[str]:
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
