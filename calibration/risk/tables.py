"""A book's risk as rows of text, for the terminal and the report."""

import math

from ..reports.tables import TextTable
from .figures import RiskFigures

_PARTS = {
    "time": "time passes",
    "spot": "the spot moves",
    "rates": "rates and forwards move",
    "vols": "vols move",
    "remainder": "remainder",
    "change": "change in value",
}


def amounts(*values: float, digits: int = 4) -> list[str]:
    """With as many decimals each as give the largest so many digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0) or 1
    decimals = min(max(digits - 1 - math.floor(math.log10(largest)), 0), 8)
    return [f"{round(value, decimals) + 0.0:,.{decimals}f}" if math.isfinite(value) else "-" for value in values]


def days(maturity: float) -> str:
    return f"{365 * maturity:.{0 if maturity >= 0.03 else 1}f}"


def totals(risk: RiskFigures) -> TextTable:
    move = risk.spot / 100
    usual = {
        "value": (1, ""),
        "delta": (move, "value, for 1% of the spot"),
        "gamma": (move, "delta, for 1% of the spot"),
        "theta": (1 / 365, "value, for a day"),
        "rho": (1e-4, "value, for a basis point"),
        "vega": (0.01, "value, for a vol point"),
        "vanna": (0.01, "delta, for a vol point"),
        "volga": (1e-4, "vega of a point, for a vol point"),
    }
    rows = [
        [name, *amounts(risk.totals[name], digits=6), *(amounts(factor * risk.totals[name]) if unit else [""]), unit]
        for name, (factor, unit) in usual.items()
    ]
    count = int((risk.trades["status"] != "error").sum())
    return TextTable(f"Totals of {count:,} trades", ["measure", "per unit", "change", "in"], rows)


def _grid(title: str, corner: str, columns: list[str], labels: list[str], cells: list[list[float]]) -> TextTable:
    texts = iter(amounts(*(cell for row in cells for cell in row)))
    return TextTable(title, [corner, *columns], [[label, *(next(texts) for _ in columns)] for label in labels])


def buckets(risk: RiskFigures) -> TextTable:
    table = risk.buckets / 100
    cells = [[*row, row.sum()] for row in (*table.to_numpy(), table.to_numpy().sum(0))]
    title = "Vega for one vol point, by expiry and by strike over spot"
    return _grid(title, "days", [*table.columns, "all"], [*map(days, table.index), "all"], cells)


def hedge(risk: RiskFigures) -> TextTable:
    table = risk.hedge
    numbers = [amounts(*table[name] * factor) for name, factor in (("quantity", 1), ("vega", 0.01), ("delta", 1))]
    rows = [
        ["call" if row["is_call"] else "put", days(row["maturity"]), f"{row['strike']:g}", f"{row['price']:.6g}", *own]
        for row, *own in zip(table.to_dict("records"), *numbers, strict=True)
    ]
    shares = amounts(risk.hedge_shares)[0]
    rows.append(["underlying", "", "", f"{risk.spot:.6g}", shares, "", shares])
    title = f"Hedge, which leaves {risk.hedge_leaves:.1%} of the risk in smooth moves of the vols"
    return TextTable(title, ["buy", "days", "strike", "price", "quantity", "vega of a point", "delta"], rows)


def ladder(risk: RiskFigures) -> TextTable:
    table = risk.ladder
    columns, labels = [f"{100 * move:+g}" for move in table.columns], [f"{100 * move:+g}%" for move in table.index]
    title = "Change in value, by a move of the spot and of every vol in points"
    return _grid(title, "spot", columns, labels if columns else [], table.to_numpy().tolist())


def pnl(risk: RiskFigures) -> TextTable:
    if risk.pnl is None or risk.elapsed is None:
        return TextTable("", [], [])
    rows = [[_PARTS[part], text] for part, text in zip(risk.pnl.index, amounts(*risk.pnl), strict=True)]
    span = f"{365 * risk.elapsed:.4g}"
    return TextTable(f"Change in value over {span} day{'s' * (span != '1')}", ["part", "value"], rows)
