"""A fit as one HTML page that needs no other file and runs no script."""

import base64
import io
import os
from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fstjax.tables.atomic import write_atomically

from . import plots, tables
from .fit import Fit
from .tables import Table

_SMILES_PER_FIGURE = 12
_MOST_SMILES = 96
_MOST_ROWS = 1000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1100px; margin: 2em auto;
       padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin: 1.6em 0 .4em } img { max-width: 100%; display: block }
.side { display: flex; flex-wrap: wrap; column-gap: 4em } .scroll { overflow-x: auto; max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .93em }
th, td { padding: .15em .7em; text-align: right; border-bottom: 1px solid #e6e6e6; white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0 } th { border-color: #777 }
.warning { background: #fdf1dc; border-left: 4px solid #d98a00; padding: .4em .8em; margin: .5em 0 }
details { margin: .4em 0 } summary { cursor: pointer }
"""


def _table(table: Table) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="scroll"><table>{row(table.columns, "th")}{body}</table></div>'


def _section(title: str, *parts: str) -> str:
    return f'<section class="scroll"><h2>{escape(title)}</h2>{"".join(parts)}</section>\n'


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def _smiles(fit: Fit) -> list[str]:
    count = len(fit.expiries)
    rows = np.unique(np.linspace(0, count - 1, _MOST_SMILES).round().astype(int)).tolist()
    groups = [rows[k : k + _SMILES_PER_FIGURE] for k in range(0, len(rows), _SMILES_PER_FIGURE)]
    note = [f"<p>{len(rows)} of the {count} expiries.</p>"] if len(rows) < count else []
    return note + [_image(plots.draw_smiles(fit, group), "The model's vols against the quotes") for group in groups]


def _correlations(fit: Fit) -> Table:
    matrix = fit.correlation.dropna(how="all").dropna(axis="columns", how="all")
    rows = [
        [f"{k + 1}. {name}", *(f"{value:.2f}" for value in values[: k + 1])]
        for k, (name, values) in enumerate(zip(matrix.index, matrix.to_numpy(), strict=True))
    ]
    return Table("", ["", *(str(k + 1) for k in range(len(matrix)))], rows)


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
        listing = _table(Table("", ["line", "type", "days", "strike", "bid", "ask", "price"], rows))
        cut = f"<p>The first {_MOST_ROWS:,}.</p>" if count > _MOST_ROWS else ""
        parts.append(f"<details><summary>{count:,} {escape(reason)}</summary>{cut}{listing}</details>\n")
    return parts or ["<p>None.</p>"]


def write_report(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the fit's figures, parameters, smiles, densities, assumptions and dropped quotes as one HTML page."""
    title = escape(tables.heading(fit))
    overview = (
        _section(table.title, _table(table)) for table in (tables.summary(fit), tables.parameters(fit)) if table.rows
    )
    notes = "".join(f"<li>{escape(sentence)}</li>" for sentence in fit.assumptions if sentence != fit.advice)
    body = [
        f"<h1>{title}</h1>",
        *(f'<p class="warning">{escape(sentence)}</p>' for sentence in (*fit.warnings, fit.advice) if sentence),
        f'<div class="side">{"".join(overview)}</div>',
        _section("Assumptions", f"<ul>{notes}</ul>") if notes else "",
        _section("Residuals", _image(plots.draw_residuals(fit), "Errors in vol by moneyness and by maturity")),
        _section("Smiles", *_smiles(fit)),
        _section("Densities", _image(plots.draw_densities(fit), "The risk-neutral density at several expiries")),
        _section("Pieces", _table(pieces)) if (pieces := tables.pieces(fit)) else "",
        _section("Correlations of the parameters' errors", _table(_correlations(fit))) if len(fit.correlation) else "",
        _section("Expiries", _table(tables.expiries(fit))),
        _section("Dropped quotes", *_dropped(fit)),
    ]
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>"
    )
    write_atomically(path, "\n".join([head, *body, "</body></html>\n"]))
