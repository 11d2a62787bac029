"""A book's risk as rows of text, for the terminal and the report."""

import math

import pandas as pd

from ..refits import MOST_UNFOLLOWED
from ..reports.tables import TextTable
from .figures import DeskFigures, RiskFigures
from .greeks import OF_TRADE

_PARTS = {
    "time": "time passes",
    "spot": "the spot moves",
    "rates": "rates and forwards move",
    "vols": "vols move",
    "remainder": "remainder",
    "change": "change in value",
}
_HELD = {"": "the model", "sticky_strike_": "vols at strikes"}


def amounts(*values: float, digits: int = 4) -> list[str]:
    """With as many decimals each as give the largest so many digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0) or 1
    decimals = min(max(digits - 1 - math.floor(math.log10(largest)), 0), 8)
    return [f"{round(value, decimals) + 0.0:,.{decimals}f}" if math.isfinite(value) else "-" for value in values]


def days(maturity: float) -> str:
    return f"{365 * maturity:.{0 if maturity >= 0.03 else 1}f}"


def expiry(risk: RiskFigures, maturity: float) -> str:
    """Its date, or its days if there is none. Two series may end on one date, so those have both."""
    day, count = risk.expiries[maturity], f"{days(maturity)} days"
    return count if day is None else day if (risk.expiries == day).sum() == 1 else f"{day} ({365 * maturity:.1f} days)"


def totals(risk: RiskFigures) -> TextTable:
    move = risk.spot / 100
    usual = {"value": (1.0, "", "")}
    for name, unit in (("delta", "value"), ("gamma", "delta")):
        usual |= {
            kind + name: (move, f"{unit}, for 1% of the spot", own + _caveat(risk) * bool(kind))
            for kind, own in _HELD.items()
        }
    usual |= {
        "theta": (1 / 365, "value, for a day", "the spot and the model"),
        "rho": (1e-4, "value, for a basis point", "the spot and the yield"),
        "vega": (0.01, "value, for a vol point", "the forwards"),
        "vanna": (0.01, "delta, for a vol point", "the forwards"),
        "volga": (1e-4, "vega of a point, for a vol point", "the forwards"),
    }
    rows = [
        [_label(name), *amounts(total, digits=6), amounts(factor * total)[0] if unit else "", unit, held]
        for name, (factor, unit, held) in usual.items()
        for total in [risk.totals[name]]
    ]
    return TextTable(_totals_title(risk.trades), ["measure", "per unit", "change", "in", "holding still"], rows)


def _caveat(risk: RiskFigures) -> str:
    return ", in part: see notes" * (risk.smile_followed < 1 - MOST_UNFOLLOWED)


def _label(name: str) -> str:
    return name.replace("sticky_strike_", "sticky-strike ")


def _totals_title(trades: pd.DataFrame) -> str:
    count = int((trades["status"] != "error").sum())
    return f"Totals of {count:,} trades" + f", leaving out {len(trades) - count:,} with no price" * (
        count < len(trades)
    )


def by_name(risk: DeskFigures) -> TextTable:
    """In money, so that the names can be added. Only they and the total have Greeks in an underlying."""
    usual, caveat = {"value": ("value", 1.0, "", "")}, max(map(_caveat, risk.names.values()), default="")
    for name, factor, unit in (("delta", 0.01, "a 1% move"), ("gamma", 1e-4, "a 1% move, twice")):
        usual |= {
            kind + name: (f"cash_{kind}{name}", factor, unit, own + caveat * bool(kind)) for kind, own in _HELD.items()
        }
    usual |= {
        "theta": ("theta", 1 / 365, "a day", ""),
        "rho": ("rho", 1e-4, "a basis point", ""),
        "vega": ("vega", 0.01, "a vol point", ""),
        "vanna": ("cash_vanna", 1e-4, "a vol point and 1%", ""),
        "volga": ("volga", 1e-4, "a vol point, twice", ""),
    }
    has_greeks = risk.totals.index.isin([*risk.names, "total"])
    rows = [
        [_label(name), *amounts(*factor * risk.totals[own].where(has_greeks | (name in ("value", *OF_TRADE)))), *texts]
        for name, (own, factor, *texts) in usual.items()
    ]
    return TextTable(_totals_title(risk.trades), ["in money", *risk.totals.index, "for", "holding still"], rows)


def _grid(title: str, corner: str, columns: list[str], labels: list[str], cells: list[list[float]]) -> TextTable:
    texts = iter(amounts(*(cell for row in cells for cell in row)))
    return TextTable(title, [corner, *columns], [[label, *(next(texts) for _ in columns)] for label in labels])


def buckets(risk: RiskFigures) -> TextTable:
    table = risk.buckets / 100
    cells = [[*row, row.sum()] for row in (*table.to_numpy(), table.to_numpy().sum(0))]
    title = "Vega for one vol point, by expiry and by strike over spot"
    return _grid(
        title, "expiry", [*table.columns, "all"], [*(expiry(risk, time) for time in table.index), "all"], cells
    )


def hedge(risk: RiskFigures) -> TextTable:
    table, factors = risk.hedge, {"quantity": 1, "vega": 0.01, "delta": 1, "sticky_strike_delta": 1}
    numbers = [amounts(*table[name] * factor) for name, factor in factors.items()]
    terms = table[["is_call", "maturity", "strike", "price"]].itertuples(index=False)
    rows = [
        ["call" if is_call else "put", expiry(risk, maturity), f"{strike:g}", f"{price:.6g}", *own]
        for (is_call, maturity, strike, price), *own in zip(terms, *numbers, strict=True)
    ]
    shares = amounts(risk.hedge_shares)[0]
    rows.append(["underlying", "", "", f"{risk.spot:.6g}", shares, "", shares, shares])
    title = (
        f"Hedge, in units of the underlying, which leaves {risk.hedge_leaves:.1%} of the risk in smooth moves of vols"
    )
    columns = ["buy", "expiry", "strike", "price", "quantity", "vega of a point", "delta", "sticky-strike delta"]
    return TextTable(title, columns, rows)


def ladder(risk: RiskFigures | DeskFigures) -> TextTable:
    table = risk.ladder
    columns, labels = [f"{100 * move:+g}" for move in table.columns], [f"{100 * move:+g}%" for move in table.index]
    spots = "every spot" if isinstance(risk, DeskFigures) else "the spot"
    title = f"Change in value, by a move of {spots} and of every vol in points"
    return _grid(title, "spot", columns, labels if columns else [], table.to_numpy().tolist())


def pnl(risk: RiskFigures) -> TextTable:
    if risk.pnl is None or risk.elapsed is None:
        return TextTable("", [], [])
    rows = [[_PARTS[part], text] for part, text in zip(risk.pnl.index, amounts(*risk.pnl), strict=True)]
    span = f"{365 * risk.elapsed:.4g}"
    return TextTable(f"Change in value over {span} day{'s' * (span != '1')}", ["part", "value"], rows)


def pnl_by_name(risk: DeskFigures) -> TextTable:
    if risk.pnl is None:
        return TextTable("", [], [])
    labels = [_PARTS[part] for part in risk.pnl.columns]
    return _grid("Change in value", "part", list(risk.pnl.index), labels, risk.pnl.to_numpy().T.tolist())
