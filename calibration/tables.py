"""A fit and a ranking as rows of text, for the terminal and the report."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from fstjax.cli.support import print_table

from .fit import Fit
from .fitting.templates import describe
from .quotes import Surface


class Table(NamedTuple):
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


def summary(fit: Fit) -> Table:
    rows = [
        ["converged", "yes" if fit.converged else "NO"],
        ["RMSE, vol points", f"{100 * fit.rmse_vol:.3f}"],
        ["RMSE, price", f"{fit.rmse_price:.4g}"],
        ["inside the spread", _shown(fit.inside_spread, ".1%")],
        ["quotes used", f"{fit.quotes_used:,} of {fit.quotes_read:,}"],
        ["spot", f"{float(fit.market.spot):.6g}"],
        ["loss, weights", f"{fit.settings['loss']}, {fit.settings['weights']}"],
        ["seconds", f"{fit.seconds:.1f}"],
    ]
    return Table("Fit", ["measure", "value"], rows)


def parameters(fit: Fit) -> Table:
    rows = [
        [name, f"{value:.5g}", _shown(error, ".2g"), status]
        for name, value, error, status in fit.parameters.itertuples()
    ]
    return Table("Parameters", ["parameter", "value", "standard error", "status"], rows)


def expiries(fit: Fit) -> Table:
    rows = [
        [f"{time:.4f}", f"{365 * time:.1f}", f"{forward:.6g}", f"{discount:.5f}", f"{n:,}", _shown(100 * error, ".2f")]
        for time, forward, discount, n, error in fit.expiries.itertuples(index=False)
    ]
    return Table("Expiries", ["years", "days", "forward", "discount", "quotes", "RMSE, vol points"], rows)


def dropped(fit: Fit) -> Table:
    return Table("Dropped", ["reason", "quotes"], [[reason, f"{count:,}"] for reason, count in fit.dropped.items()])


def _print_notes(notes: Iterable[str]) -> None:
    for sentence in notes:
        print(f"- {printable(sentence)}")


def print_fit(fit: Fit) -> None:
    """The result comes last, where it stays on the screen."""
    for table in (expiries(fit), dropped(fit)):
        if table.rows:
            print_table(*table)
    _print_notes(fit.assumptions)
    print()
    print_table(*parameters(fit)._replace(title=heading(fit)))
    print_table(*summary(fit))


def print_ranking(ranking: pd.DataFrame, surface: Surface) -> None:
    _print_notes(dict.fromkeys(ranking["fit"].iloc[0].surface.assumptions))
    print()
    columns = ["model", "parameters", "RMSE vol", "held out", "RMSE price", "in spread", "seconds", "converged"]
    rows = [
        [
            name,
            row["parameters"],
            f"{100 * row['rmse_vol']:.3f}",
            _shown(100 * row["held_out_rmse_vol"], ".3f"),
            f"{row['rmse_price']:.4g}",
            _shown(row["inside_spread"], ".1%"),
            f"{row['seconds']:.1f}",
            "yes" if row["converged"] else "NO",
        ]
        for name, row in ranking.iterrows()
    ]
    print_table(f"{len(surface.quotes):,} quotes, best model first; errors in vol are in points", columns, rows)
