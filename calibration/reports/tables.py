"""A fit and a ranking as rows of text, for the terminal and the report."""

import math
from typing import Any, NamedTuple

import pandas as pd

import fstjax as fst

from ..fit import Fit
from ..fitting.parameters.layout import lay_out
from ..fitting.parameters.templates import describe
from ..fitting.piecewise.structure import parts_of
from ..quotes import Surface


class TextTable(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]


def _shown(value: Any, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def printable(text: str) -> str:
    """Text that may come from the user's file, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def heading(fit: Fit) -> str:
    names = [fit.source["underlying"], fit.source["date"], f"({fit.source['style'].capitalize()})"]
    return printable(f"{describe(fit.model)}: {' '.join(str(name) for name in names if name)}")


def summary(fit: Fit) -> TextTable:
    rows = [
        ["converged", "yes" if fit.converged else "NO"],
        ["RMSE, vol points", f"{100 * fit.rmse_vol:.3f}"],
        ["RMSE, price", f"{fit.rmse_price:.4g}"],
        ["inside the spread", _shown(fit.inside_spread, ".1%")],
        ["quotes used", f"{fit.quotes_used:,} of {fit.quotes_read:,}"],
        ["spot", f"{float(fit.market.spot):.6g}"],
        ["loss, weights", f"{fit.settings['loss']}, {fit.settings['weights']}"],
        *([["split of the variance", f"{fit.settings['split']:.0%}"]] if "split" in fit.settings else []),
        ["seconds", f"{fit.seconds:.1f}"],
    ]
    return TextTable("Fit", ["measure", "value"], rows)


def parameters(fit: Fit) -> TextTable:
    """Of a fit by pieces, only those of any model under its overlay."""
    base, rest = parts_of(fit.model)
    if isinstance(rest, fst.Piecewise):
        layout, values = lay_out(base)
        return TextTable(
            "Parameters", ["parameter", "value"], [[n, f"{v:.5g}"] for n, v in zip(layout.names, values, strict=True)]
        )
    rows = [
        [name, f"{value:.5g}", _shown(error, ".2g"), status]
        for name, value, error, status in fit.parameters.itertuples()
    ]
    return TextTable("Parameters", ["parameter", "value", "standard error", "status"], rows)


def pieces(fit: Fit) -> TextTable | None:
    if (table := fit.term_structure) is None:
        return None
    forms = {"maturity": ".4f", "vol": ".2%", "skew": ".2f", "jump_variance": ".4f", "split": ".0%"}
    rows = [[_shown(value, forms[str(name)]) for name, value in row.items()] for row in table.to_dict("records")]
    return TextTable("Pieces", ["up to", "vol", "skew", "jump variance", "split"][: len(table.columns)], rows)


def events(fit: Fit) -> TextTable | None:
    if (table := fit.events) is None:
        return None
    rows = [[str(date or "-"), f"{time:.4f}", f"{move:.2%}"] for time, date, move in table.itertuples(index=False)]
    return TextTable("Events", ["date", "years", "implied move"], rows)


def forwards(fit: Fit) -> TextTable:
    forms = {"maturity": ".4f", "forward": ".6g", "discount": ".5f"}
    rows = [
        [str(row.pop("date") or "-"), *(_shown(value, forms.get(str(name), ".2%")) for name, value in row.items())]
        for row in fit.forwards.to_dict("records")
    ]
    return TextTable(
        "Forwards", ["date", "years", "forward", "discount", "rate", "carry", "yield", "forward carry"], rows
    )


def expiries(fit: Fit) -> TextTable:
    rows = [
        [
            *(
                f"{row['maturity']:.4f}",
                f"{365 * row['maturity']:.1f}",
                f"{row['forward']:.6g}",
                f"{row['discount']:.5f}",
            ),
            *(f"{row['quotes']:,}", _shown(row.get("inside_spread"), ".0%")),
            *(_shown(100 * row.get(name, math.nan), ".2f") for name in ("rmse_vol", "atm_error", "skew_error")),
        ]
        for row in fit.expiries.to_dict("records")
    ]
    columns = ["years", "days", "forward", "discount", "quotes", "in spread", "RMSE", "ATM", "skew"]
    return TextTable("Expiries, with errors in vol points", columns, rows)


def dropped(fit: Fit) -> TextTable:
    return TextTable("Dropped", ["reason", "quotes"], [[reason, f"{count:,}"] for reason, count in fit.dropped.items()])


def ranked(ranking: pd.DataFrame, surface: Surface) -> TextTable:
    columns = [
        "model",
        "parameters",
        "RMSE vol",
        "held-out expiries",
        "held-out strikes",
        "RMSE price",
        "in spread",
        "seconds",
        "converged",
    ]
    rows = [
        [
            str(name),
            str(row["parameters"]),
            f"{100 * row['rmse_vol']:.3f}",
            *(_shown(100 * row[f"held_out_{part}_rmse_vol"], ".3f") for part in ("expiries", "strikes")),
            f"{row['rmse_price']:.4g}",
            _shown(row["inside_spread"], ".1%"),
            f"{row['seconds']:.1f}",
            "yes" if row["converged"] else "NO",
        ]
        for name, row in ranking.iterrows()
    ]
    return TextTable(f"{len(surface.quotes):,} quotes, best model first; errors in vol are in points", columns, rows)
