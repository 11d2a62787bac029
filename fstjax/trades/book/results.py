"""The table that a priced book becomes."""

from typing import Any

import numpy as np
import pandas as pd

from ...sensitivities import WATCHED
from . import units
from .batches import Priced
from .reader import Trades
from .sharding import GREEKS

_WORDS = ("payoff", "style", "knock", "shout_kind")
_TERMS = (
    *("payoff", "style", "strike", "maturity", "cash", "knock", "lower", "upper", "rebate"),
    *("shouts", "shout_kind", "quantity", "multiplier", "paid"),
)
_RESERVED = {"line", "price", "value", "status", "message", *GREEKS, "sticky_strike_delta", "sticky_strike_gamma"}


def tabulate(trades: Trades, priced: Priced, source: Any) -> pd.DataFrame:
    status, messages = _verdicts(trades, priced)
    failed = status == "error"
    terms = {
        name: pd.Series(trades.terms[name], dtype="string" if name in _WORDS else float)
        for name in _TERMS
        if name in trades.terms
    }
    figures = {
        name: np.where(failed, np.nan, priced.numbers[name]) for name in ("price", *GREEKS) if name in priced.numbers
    }
    if "quantity" in terms:
        figures["value"] = np.array(trades.sizes) * figures["price"]

    carried: dict[str, list[str]] = {}
    for name, texts in trades.carried:
        while not name or name in _RESERVED or name in terms or name in carried:
            name = "book_" + name
        carried[name] = texts
    table = pd.DataFrame({"line": trades.lines, **carried, **terms, **figures, "status": status, "message": messages})
    if isinstance(source, pd.DataFrame):  # its first row is line 2
        table.index = source.index[np.array(trades.lines) - 2]
    table.attrs["unread_columns"] = trades.unread
    schedules = map(dict, {each.schedule for each in trades.contracts if each})
    ends = (np.max(own[name]) for own in schedules for name in ("maturity", "dates", "fixings") if own.get(name))
    table.attrs["last_maturity"] = float(max(ends, default=0))
    return table


def _verdicts(trades: Trades, priced: Priced) -> tuple[np.ndarray, list[str]]:
    messages = [problem or priced.refusals.get(row, "") for row, problem in enumerate(trades.problems)]
    price, error, allowed = (priced.numbers[name] for name in ("price", "error", "allowed"))
    finite = np.isfinite([price, *(priced.numbers[name] for name in GREEKS if name in priced.numbers)]).all(0)
    status = np.select([~np.isfinite(price), ~(finite & (error <= allowed))], ["error", "doubtful"], "ok")
    for row in np.flatnonzero(status != "ok").tolist():
        if status[row] == "error":
            messages[row] = messages[row] or "The price is not finite. Check the size of the row's numbers."
        elif error[row] <= allowed[row]:
            messages[row] = "A Greek is not finite. Take it from prices on either side instead."
        else:
            name = WATCHED[int(priced.numbers["watched"][row])]
            messages[row] = (
                f"The {name} may be off by {error[row]:.1g}, more than the usual {allowed[row]:.1g}. "
                "Compare it with a higher accuracy."
            )
    for row, contract in enumerate(trades.contracts):
        if contract and status[row] != "error" and (doubt := units.doubt(contract, trades.spots[row], price[row])):
            status[row], messages[row] = "doubtful", doubt
    return status, messages
