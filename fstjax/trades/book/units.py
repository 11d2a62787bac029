"""Prices, shares and per cent. A number in the wrong one has a plausible price, so each is checked against its use."""

import math
from typing import Any

import numpy as np

from .blotter import Row
from .cells import PerCent
from .terms import RowTerms

LEVELS = ("strike", "lower", "upper", "autocall", "coupon_barrier", "knock_in")

_LARGEST_SHARE = 5.0  # of an initial fixing, for a level
_LARGEST_BARE = {"coupon": 0.25} | dict.fromkeys(("local_floor", "local_cap", "global_floor", "global_cap"), 1.0)
_FAR = 10.0  # times the spot, or times less
_NO_SPOTS = ("forward-start", "variance-swap", "cliquet", "payment")


def settle(row: Row) -> None:
    """Change a row's numbers, in place, to the units of its contract. Refuse those that no such contract has."""
    style = row.get("style")
    for name, limit in _LARGEST_BARE.items():
        if (value := row.get(name)) is not None and abs(value) >= limit and not isinstance(value, PerCent):
            raise ValueError(
                f"The {name} {value:g} is a share, so it would be {100 * value:g}%. It is likely in per cent: "
                f"write {value:g}%, or {100 * value:g}% if that is meant."
            )
    levels = {name: value if isinstance(value, tuple) else (value,) for name in LEVELS if (value := row.get(name))}
    in_per_cent = [name for name, own in levels.items() if any(isinstance(level, PerCent) for level in own)]
    has_fixing = row.get("initial") is not None or row.get("start") is not None
    if style == "variance-swap":
        _settle_variance(row)
    elif style == "forward-start" or (style == "autocallable" and has_fixing):
        for name, own in levels.items():
            if (least := min(own)) > _LARGEST_SHARE and not isinstance(least, PerCent):
                raise ValueError(
                    f"The {name} {least:g} is a share of the initial fixing, so it would be {least:g} times that. "
                    "It is likely in per cent, or a price: write it as 80% or 0.8."
                )
    elif levels:
        initial = row.pop("initial", None)
        for name in in_per_cent:
            if not isinstance(initial, float):
                raise ValueError(f"The {name} is in per cent. Put the price that it is a share of in a column initial.")
            row[name] = initial * levels[name][0]


def _settle_variance(row: Row) -> None:
    """A strike in per cent is a vol, and so is a `vol_strike`: 20 or 0.2."""
    strike, vol, vega = row.get("strike"), row.pop("vol_strike", None), row.pop("vega_notional", None)
    if (strike is not None and vol is not None) or (vega is not None and row.get("notional") is not None):
        raise ValueError("A variance swap takes one strike and one notional, in variance or in vol. Empty the other.")
    if vol is not None:
        row["strike"] = (vol / 100 if vol >= 2 and not isinstance(vol, PerCent) else vol) ** 2
    elif isinstance(strike, PerCent):
        row["strike"] = strike**2
    elif strike is not None and strike >= 1:
        raise ValueError(
            f"The strike {strike:g} is a variance, which would be a vol of {math.sqrt(strike):.0%}. It is likely in "
            f"vol points: write {strike:g}%, or put the vol in a column vol_strike."
        )
    if vega is not None:
        if not row.get("strike"):
            raise ValueError("A vega_notional needs a strike above zero. Fill it in, or give the notional.")
        row["notional"] = 100 * vega / (2 * math.sqrt(row["strike"]))


def doubt(contract: RowTerms, spots: tuple[float, ...], price: float) -> str:
    """A sentence if a row that has been priced seems to be in the wrong unit, and otherwise an empty one."""
    style, terms = contract.structure.style, dict(contract.schedule, strike=contract.strike)
    if style == "variance-swap":
        return _variance_doubt(contract.strike, contract.strike + price / terms.get("notional", 1.0))
    if not spots or style in _NO_SPOTS or "start" in terms:
        return ""
    spot = min(np.divide(spots, terms["initial"])) if "initial" in terms else spots[0]
    if style == "autocallable":
        return _note_doubt(terms, spot)
    for name in (*LEVELS, "extreme", "past"):
        for level in _listed(terms.get(name)):
            if not 1 / _FAR < level / spot < _FAR and (0.3 <= level <= 2 or 30 <= level <= 200):
                return (
                    f"The {name} {level:g} is a price, and far from the spot of {spot:g}. It is likely "
                    f"{'in per cent' if level > 2 else 'a share'}: write it as 80%, with the price in a column initial."
                )
    return ""


def _listed(value: Any) -> tuple[float, ...]:
    return value if isinstance(value, tuple) else (value,) if value else ()


def _variance_doubt(strike: float, fair: float) -> str:
    if strike > 0 and fair > 0 and abs(math.log(strike / fair)) > math.log(3):
        for reading, likely in ((strike**2, "a vol: write it as 20%"), (strike**0.5, "a variance: write it as 0.04")):
            if abs(math.log(reading / fair)) < abs(math.log(strike / fair)) / 2:
                return f"The strike is a variance of {strike:.4g}, and about {fair:.2g} is fair. It is likely {likely}."
    return ""


def _note_doubt(terms: dict[str, Any], spot: float) -> str:
    """A live note's spot is seldom far above all of its levels, and its levels are of one size."""
    strike, levels = terms["strike"], [min(own) for name in LEVELS if (own := _listed(terms.get(name)))]
    is_round = "initial" not in terms and not {1.0, 100.0}.isdisjoint(levels)
    least, most = (0.67, 1.33) if is_round else (1 / _FAR, 2.0)
    if min(levels) < max(levels) / _FAR:
        return "The note's levels seem to be in different units. Write all as prices, or all as 80% with an initial."
    if least < spot / max(levels) < most or least < spot / strike < most:
        return ""
    if "initial" in terms:
        return f"The spot is {spot:.3g} times the initial. That is likely not the initial fixing, which is a price."
    return (
        f"The note's levels are prices, up to {max(levels):g}, and far from the spot of {spot:g}. They are likely "
        f"{'in per cent' if max(levels) > 2 else 'shares'}: write them as 80%, and the fixing in a column initial."
    )
