"""What `fstjax price --fit` does with a fit's market, and says of it."""

import dataclasses
import warnings
from typing import Any

import fstjax as fst

from ..io.extrapolation import extrapolated


def keeping_forwards(saved: dict[str, Any], dividends: list[dict[str, Any]]) -> dict[str, Any]:
    """The yield curve that gives the fit's forwards beside these dividends. Both are as JSON has them."""
    import numpy as np
    import pandas as pd

    from fstjax.calibration.quotes.forwards.dividends import check_size, yields_beside
    from fstjax.market import retained

    own = fst.from_dict(saved["market"])
    paying = dataclasses.replace(own, dividends=fst.from_dict(dividends))
    times = np.array([row["maturity"] for row in saved["expiries"]])
    # Counted in shares of today's spot, the proportional dividends drop out.
    forwards = own.forward(times) / np.array([retained(paying, time) for time in times])
    paid = (each for each in paying.dividends if isinstance(each, fst.CashDividend))
    cash = tuple(sorted((float(each.time), float(each.amount / retained(paying, each.time))) for each in paid))
    check_size(cash, float(own.spot), times[-1])
    expiries = pd.DataFrame({"maturity": times, "forward": forwards, "discount": own.discount(times)})
    warnings.warn(
        "The fit's forwards already allow for dividends, so they were kept, and the yield was lowered to make room "
        "for those given. To pay them on top of a yield of your own, pass --dividend-yield.",
        stacklevel=1,
    )
    return fst.to_dict(fst.Curve(times, yields_beside(cash, float(own.spot), expiries)))


def local_volatility(saved: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    """That of a model, at the fit's expiries. Both are as JSON has them."""
    if not saved.get("expiries"):
        raise ValueError('--local-vol needs --fit, for its expiries. Or give --model as JSON of "LocalVolatility".')
    if model.get("type") == "LocalVolatility":
        return model
    return {"type": "LocalVolatility", "model": model, "times": [row["maturity"] for row in saved["expiries"]]}


def warn_past_expiries(saved: dict[str, Any], maturity: float) -> None:
    if saved.get("expiries") and (sentence := extrapolated(maturity, saved["expiries"][-1]["maturity"])):
        warnings.warn(sentence, stacklevel=1)
