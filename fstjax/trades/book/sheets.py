"""Rows that are term sheets. Their style names the product, and their other columns are named as its fields are."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from ...contracts.asian import Asian, AverageStrike
from ...contracts.autocallable import Autocallable
from ...contracts.base import Contract
from ...contracts.cliquet import Cliquet
from ...contracts.forward_start import ForwardStart
from ...contracts.lookback import FloatingLookback, Lookback
from ...contracts.payments import Forward, Payment
from ...contracts.swing import Swing
from ...contracts.variance_swap import VarianceSwap
from ...market import DATE_TOLERANCE
from ..linear import Future, Stock
from .cells import Notation

PRODUCTS: dict[str, type[Contract]] = {
    "asian": Asian,
    "average-strike": AverageStrike,
    "lookback": Lookback,
    "floating-lookback": FloatingLookback,
    "forward-start": ForwardStart,
    "cliquet": Cliquet,
    "variance-swap": VarianceSwap,
    "swing": Swing,
    "autocallable": Autocallable,
    "forward": Forward,
    "payment": Payment,
    "stock": Stock,
    "future": Future,
}
LINEAR = ("stock", "future", "cash")
"""Those that need no column of a term sheet's."""
STRIPS = ("asian", "lookback")
"""Those whose strikes share a solve unless there are cash dividends."""

_SHARES = ("coupon", "local_floor", "local_cap", "global_floor", "global_cap")
_LEVELS = ("autocall", "coupon_barrier", "coupon_steps")
_SIZES = ("extreme", "notional", "vega_notional")
_FLAGS = ("memory", "knocked_in")
NUMERIC = (*_SHARES, *_SIZES, "knock_in", "initial", "vol_strike", "start", "elapsed", "rights", "least", "owed")
COLUMNS = (*NUMERIC, *_LEVELS, *_FLAGS, "past", "correlation")

_COLUMN_OF = {"fixings": "dates", "kind": "payoff", "amount": "cash"}
_YES, _NO = ("yes", "y", "true", "1", "1.0"), ("no", "n", "false", "0", "0.0")


def readers(notation: Notation) -> dict[str, Callable[[str], Any]]:
    def flag(cell: str) -> bool:
        if cell.lower() not in _YES + _NO:
            raise ValueError("must be yes or no")
        return cell.lower() in _YES

    def count(cell: str) -> int:
        if (value := notation.amount(cell)) % 1:
            raise ValueError("must be a whole number")
        return int(value)

    def one_or_more(read: Callable[[str], float], cell: str) -> float | tuple[float, ...]:
        return values if len(values := notation.each(read, cell)) > 1 else values[0]

    return {
        **dict.fromkeys(_SHARES, notation.share),
        **dict.fromkeys(_LEVELS, functools.partial(one_or_more, functools.partial(notation.level, or_zero=True))),
        **dict.fromkeys(("knock_in", "vol_strike"), notation.level),
        **dict.fromkeys(_SIZES, notation.positive),
        **dict.fromkeys(_FLAGS, flag),
        **{"start": notation.time, "elapsed": notation.span, "rights": count, "least": count, "owed": count},
        "initial": functools.partial(one_or_more, notation.positive),
        "past": functools.partial(notation.each, notation.amount),
        "correlation": functools.partial(notation.each, notation.share),
    }


def fields_of(style: str, terms: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], set[str]]:
    """A row's numbers and its other fields, with no payoff or strike; and the columns that the product reads."""
    numbers, static, used = dict[str, Any](), dict[str, Any](), {"style", "quantity", "maturity"}
    for field in dataclasses.fields(PRODUCTS[style]):
        columns = ["strike", "payoff"] if field.name == "payoff" else [_COLUMN_OF.get(field.name, field.name)]
        used.update(columns)
        for column in columns if field.default is dataclasses.MISSING else ():
            if column not in terms or (terms[column] is None and not field.metadata.get("optional")):
                hint = ", or leave it empty for none" if field.metadata.get("optional") else ""
                raise ValueError(f"The style {style} needs the column {column}. Fill it in{hint}.")
        if field.name not in ("payoff", "strike") and (value := terms.get(columns[0])) is not None:
            (static if field.metadata.get("static") else numbers)[field.name] = value
    dates, maturity = terms.get("dates"), terms.get("maturity")
    if dates and maturity is not None and abs(maturity - dates[-1]) > DATE_TOLERANCE and "dates" in used:
        raise ValueError(f"The maturity is {maturity:.10g} but the last date is {dates[-1]:.10g}. Make them the same.")
    return numbers, static, used


def build(style: str, payoff: Callable[[], Any], given: dict[str, Any]) -> Contract:
    """From the fields that are `given`, among other things."""
    fields = dataclasses.fields(PRODUCTS[style])
    chosen = {f.name: given.get(f.name) for f in fields if f.name in given or f.default is dataclasses.MISSING}
    return PRODUCTS[style](**(chosen | {"payoff": payoff()} if "payoff" in chosen else chosen))
