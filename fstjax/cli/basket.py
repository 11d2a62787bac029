"""`fstjax price` with a fit for each of several underlyings."""

import itertools
import warnings
from typing import Any

import fstjax as fst

from . import arguments
from .support import print_json, print_table, progress
from .timing import Timing

_MOST_SHARE = 5.0  # a note whose strike is higher is not written in shares of its initial fixings
_KEPT, _LOST = 0.8, 0.1  # returns that keep less of a correlation, and lose more of it, are far below it


def run(
    sources: list[str],
    local_vol: bool,
    correlation: str | None,
    option: str | None,
    timing: tuple[str | None, str | None],
    accuracy: Any,
    drawing: dict[str, Any] | None,
    with_greeks: bool,
    as_json: bool,
) -> None:
    """`timing` is the date and its order. With `drawing`, the keywords of `simulate`, the price comes from that."""
    from fstjax.calibration.risk.basket import basket_greeks
    from fstjax.calibration.risk.underlyings import Underlyings, by_name

    if option is None:
        raise ValueError("Several fits need --option, a contract on them as JSON, such as a worst-of Autocallable.")
    named = arguments.named_fits(sources)
    fits = by_name(arguments.loaded_fits(named, local_vol), "--fit")
    pairs = ["/".join(pair) for pair in itertools.combinations(fits, 2)]
    on = Underlyings(tuple(fits.values()), (), _correlations(correlation, pairs), 0)
    if len({fit.source["date"] for fit in on.fits}) > 1:
        warnings.warn("The fits are of different days. Each is taken to be of the first one's.", stacklevel=1)
    if len({isinstance(fit.model, fst.LocalVolatility) for fit in on.fits}) > 1 or not all(
        isinstance(fit.model, fst.LevyModel | fst.LocalVolatility) for fit in on.fits
    ):
        raise ValueError("Only fits of Lévy models can be joined as they are. Add --local-vol, which joins any.")
    model, market = on.today()[:2]
    warn_of_correlation(model)
    terms = Timing(arguments.saved_fit(named[0][1]), *timing).within(arguments.json_object(option, "--option"))
    contract = fst.from_dict(_struck_today(terms, market.spot.tolist()))
    if drawing is None and len(fits) > 3:
        warnings.warn("On more than three names the price is simulated, as with --simulate.", stacklevel=1)
        drawing = {"key": 0}

    def value(model: fst.Model, market: fst.Market) -> dict[str, Any]:
        if drawing is None:
            return {"price": fst.price(contract, model, market, accuracy=accuracy)}
        return dict(vars(fst.simulate(contract, model, market, **drawing)))

    with progress("Pricing"):
        found = value(model, market)
        if found["price"].ndim:
            raise ValueError("With several fits, --option must be one contract, and not an array of them.")
        greeks = basket_greeks(on, lambda *both: value(*both)["price"]) if with_greeks else None
    by_asset = {"name": list(fits), "spot": market.spot.tolist()}
    by_pair: dict[str, Any] = {"pair": pairs, "correlation": on.correlation}
    if greeks is not None:
        by_asset |= {"delta": greeks.delta.tolist(), "vega": greeks.vega.tolist()}
        by_pair["risk"] = greeks.correlation.tolist()
    totals = {name: float(number) for name, number in found.items()}
    tables = {"names": by_asset, "correlations": by_pair}
    rows = {title: list(zip(*table.values(), strict=True)) for title, table in tables.items()}
    if as_json:
        listed = {title: [dict(zip(tables[title], row, strict=True)) for row in rows[title]] for title in tables}
        print_json({"option": fst.to_dict(contract), **totals, **listed})
        return
    print_table(f"{type(contract).__name__} on {', '.join(fits)}", list(totals), [list(totals.values())])
    print_table("By name, with each smile moving with its spot", list(by_asset), rows["names"])
    print_table("By pair, per unit of correlation", list(by_pair), rows["correlations"])


def _correlations(text: str | None, pairs: list[str]) -> tuple[float, ...]:
    numbers = [] if text is None else arguments.numbers([text], "--correlation")
    if len(numbers) not in (1, len(pairs)):
        raise ValueError(f"Several fits need --correlation: one number, or one for each of {', '.join(pairs)}.")
    return tuple(numbers * (len(pairs) // len(numbers)))


def _struck_today(terms: dict[str, Any], spots: list[float]) -> dict[str, Any]:
    """A note in shares that gives no initial fixings has today's spots for them."""
    strike = terms.get("strike")
    is_new = terms.get("type") == "Autocallable" and terms.get("initial") is None and terms.get("start") is None
    return terms | {"initial": spots} if is_new and isinstance(strike, int | float) and strike < _MOST_SHARE else terms


def warn_of_correlation(model: Any) -> None:
    """If the assets' own jumps leave their returns far less correlated than was asked for."""
    import numpy as np

    if not isinstance(model, fst.MultiAsset):
        return
    own = np.asarray(model.return_correlation())
    given = np.where(np.eye(len(own)), 1.0, np.asarray(model.correlation))
    pair = np.unravel_index(np.argmax(np.abs(given) - np.abs(own)), own.shape)
    if abs(own[pair]) < min(_KEPT * abs(given[pair]), abs(given[pair]) - _LOST):
        warnings.warn(
            f"The correlation {given[pair]:g} joins only the Brownian parts, and the assets' own jumps leave their "
            f"returns correlated by {own[pair]:.2f}. Under local volatility (--local-vol) they have all of it.",
            stacklevel=1,
        )
