"""Which of a table's numbers are the quotes, and what they are."""

import numpy as np
import pandas as pd

from ..errors import MissingColumn, QuoteError, flag, shown
from ..formats.names import key
from ..formats.table import OptionTable
from ..settings import ReadSettings
from .axes import Axis

QUOTED = {"spreads": ["bid", "ask"], "prices": ["price"], "vols": ["vol", "bid_vol", "ask_vol"], "values": ["value"]}


def quoted_kind(table: OptionTable, settings: ReadSettings, notes: list[str]) -> str:
    """Bids and asks if there are any, else prices, else vols. The "values" of a matrix may be either."""
    have = set(table.cells)
    is_long_matrix = key(table.heading("price")) == "value" and "type" not in have
    found = {
        "spreads": {"bid", "ask"} <= have,
        "prices": "price" in have and not is_long_matrix,
        "vols": "vol" in have or {"bid_vol", "ask_vol"} <= have,
        "values": "value" in have or is_long_matrix,
    }
    present = [kind for kind in found if found[kind]]
    if (settings.holds == "vols" or (settings.delta and found["vols"])) and present and not found["values"]:
        if not found["vols"]:
            raise QuoteError(
                f"{flag('holds')} is vols, but no column of vols was found. Name it with {flag('columns')}."
            )
        present = ["vols"]
    if not present:
        raise MissingColumn(f"Found no price, no vol, and not both of bid and ask. Name them with {flag('columns')}.")
    untyped = not have & {"type", "symbol"} and settings.holds is None
    kind = "vols" if untyped and "vols" in present else present[0]
    if kind != "spreads" and (len(present) > 1 or have & {"bid", "ask"}):
        heading = next(filter(None, map(table.heading, QUOTED[kind])), "value")
        notes.append(f"The quotes are the {kind} in the column {shown(heading)}.")
    return kind


def settle(
    options: pd.DataFrame, kind: str, axis: Axis | None, spot: float | None, holds: str | None, notes: list[str]
) -> str:
    """Give a meaning to a matrix's numbers, and a side to prices that have none."""
    if axis and axis.by_delta:
        if kind not in ("vols", "values") or holds not in (None, "vols"):
            raise QuoteError(
                f"A delta gives a strike only with a vol. Name the vols or strikes with {flag('columns')}."
            )
        options["vol"] = options["value" if kind == "values" else "vol"]
        return "vols"
    if kind == "vols" or (options["side"] != "").any():
        return kind
    if holds is None:
        strike = options["strike"] * ((spot or 100.0) if axis else 1.0)
        holds = _guess(options.assign(value=options[QUOTED[kind][-1]], strike=strike), spot)
        if holds == "vols" and kind != "values":
            raise MissingColumn(
                f"Nothing says which quotes are calls and which are puts. Name the column with {flag('columns')}, "
                f"as in NAME=type, or pass {flag('holds')}."
            )
        notes.append(f"The numbers were taken to be {holds}, from their shape; pass {flag('holds')} if they are not.")
    options["side"] = "" if holds == "vols" else holds[:-1]
    if kind != "values":
        return kind
    options["vol" if holds == "vols" else "price"] = options["value"]
    return "vols" if holds == "vols" else "prices"


def _guess(options: pd.DataFrame, spot: float | None) -> str:
    """Whether the `value`s are "vols", "calls" or "puts". Prices are monotone in strike and grow with maturity."""
    live = options[options["value"] > 0]
    value = live["value"].to_numpy()
    across = live.sort_values("strike").groupby("maturity")["value"].diff().dropna()
    along = live.sort_values("maturity").groupby("strike")["value"].diff().dropna()
    spread = value.max() / max(value.min(), 1e-12) if len(value) else 1.0
    prices = None
    if len(across) and (along < 0).sum() <= 0.2 * len(along):
        prices = "calls" if (across > 0).mean() <= 0.05 else "puts" if (across < 0).mean() <= 0.05 else None
    steepest = (across / live.sort_values("strike").groupby("maturity")["strike"].diff()).abs().max()
    if steepest < 0.02 and spread < 3:  # Prices so flat in the strike are far out, where they fall by multiples.
        prices = None
    if prices and spot:
        payoff = (spot - live["strike"].to_numpy()) * (1 if prices == "calls" else -1)
        near = np.abs(payoff) < 0.03 * spot
        too_low = (value < 0.5 * payoff - 0.05 * spot * live["maturity"].to_numpy()).any()
        too_low |= (value[near] < 0.002 * spot * np.sqrt(live["maturity"].to_numpy()[near])).any()
        prices = None if too_low else prices
    if prices and spread > 5:
        return prices
    if not prices and len(across) and spread < 12 and value.max() < 400:
        return "vols"
    raise QuoteError(f"Cannot tell whether the numbers are vols, calls or puts. Pass {flag('holds')}.")
