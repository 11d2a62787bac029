"""A fit as one HTML page."""

import os
from html import escape

import numpy as np
import pandas as pd

from ..fit import Fit
from . import plots, tables
from .page import image, section, table_of, write_page
from .tables import TextTable

_SMILES_PER_FIGURE = 12
_MOST_SMILES = 96
_MOST_ROWS = 1000


def _smiles(fit: Fit) -> list[str]:
    count = len(fit.expiries)
    rows = np.unique(np.linspace(0, count - 1, _MOST_SMILES).round().astype(int)).tolist()
    groups = [rows[k : k + _SMILES_PER_FIGURE] for k in range(0, len(rows), _SMILES_PER_FIGURE)]
    note = [f"<p>{len(rows)} of the {count} expiries.</p>"] if len(rows) < count else []
    return note + [image(plots.draw_smiles(fit, group), "The model's vols against the quotes") for group in groups]


def _correlations(fit: Fit) -> TextTable:
    matrix = fit.correlation.dropna(how="all").dropna(axis="columns", how="all")
    rows = [
        [f"{k + 1}. {name}", *(f"{value:.2f}" for value in values[: k + 1])]
        for k, (name, values) in enumerate(zip(matrix.index, matrix.to_numpy(), strict=True))
    ]
    return TextTable("", ["", *(str(k + 1) for k in range(len(matrix)))], rows)


def _dropped(fit: Fit) -> list[str]:
    def cell(value: float) -> str:
        return "-" if pd.isna(value) else f"{value:.6g}"

    unweighted = fit.quotes.query("weight == 0").assign(reason="zero weight")
    parts = []
    for reason, count in fit.dropped.items():
        source = unweighted if reason == "zero weight" else fit.surface.dropped
        quotes = source[source["reason"] == reason].head(_MOST_ROWS)
        rows = [
            [str(q["line"]), "call" if q["is_call"] else "put", cell(365 * q["maturity"])]
            + [cell(q[name]) for name in ("strike", "bid", "ask", "price")]
            for q in quotes.to_dict("records")
        ]
        listing = table_of(TextTable("", ["line", "type", "days", "strike", "bid", "ask", "price"], rows))
        cut = f"<p>The first {_MOST_ROWS:,}.</p>" if count > _MOST_ROWS else ""
        parts.append(f"<details><summary>{count:,} {escape(reason)}</summary>{cut}{listing}</details>\n")
    return parts or ["<p>None.</p>"]


def write_report(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit's errors, parameters, smiles, densities, local volatility and dropped quotes as one HTML page.

    Args:
        fit: A fit that holds its quotes.
        path: The file to write or replace. The page needs no other.
    """
    overview = (
        section(table.title, table_of(table)) for table in (tables.summary(fit), tables.parameters(fit)) if table.rows
    )
    notes = "".join(f"<li>{escape(sentence)}</li>" for sentence in fit.assumptions if sentence != fit.advice)
    body = [
        f'<div class="side">{"".join(overview)}</div>',
        section("Assumptions", f"<ul>{notes}</ul>") if notes else "",
        section("Residuals", image(plots.draw_residuals(fit), "Errors in vol by moneyness and by maturity")),
        section("Smiles", *_smiles(fit)),
        section("Densities", image(plots.draw_densities(fit), "The risk-neutral density at several expiries")),
        section("Local volatility", image(plots.draw_local_volatility(fit), "The local volatility at several times")),
        section("Pieces", table_of(pieces)) if (pieces := tables.pieces(fit)) else "",
        section("Events", table_of(events)) if (events := tables.events(fit)) else "",
        section("Correlations of the parameters' errors", table_of(_correlations(fit))) if len(fit.correlation) else "",
        section("Expiries", table_of(tables.expiries(fit))),
        section("Forwards", table_of(tables.forwards(fit))),
        section("Dropped quotes", *_dropped(fit)),
    ]
    write_page(path, tables.heading(fit), (*fit.warnings, fit.advice), body)
