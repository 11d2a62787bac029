"""A book's risk as one HTML page."""

import os
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from ..reports.page import image, section, table_of, write_page
from ..reports.plots import new_figure, tidy
from ..reports.tables import TextTable
from . import tables
from .figures import DeskFigures, RiskFigures

_MOST_ROWS = 2000
_MOST_LABELS = 30
_GAIN, _LOSS, _SUM = "#27598f", "#c8402a", "#555555"
_MONEY = "{x:,.8g}"


def _vega(risk: RiskFigures) -> Figure:
    table, figure = risk.buckets / 100, new_figure(10, 4, False)
    grid, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    most, places = np.abs(table.to_numpy()).max() or 1, np.arange(len(table))
    shown = grid.imshow(table.T, cmap="RdBu", vmin=-most, vmax=most, aspect="auto", origin="lower")
    figure.colorbar(shown, format=_MONEY).ax.tick_params(labelsize=8)
    grid.set_yticks(range(len(table.columns)), table.columns)
    grid.set_ylabel("strike over spot")
    sums = table.sum(axis=1)
    bars.bar(places, sums, color=np.where(sums >= 0, _GAIN, _LOSS))
    bars.set_ylabel("vega for one vol point")
    bars.yaxis.set_major_formatter(StrMethodFormatter(_MONEY))
    tidy(bars)
    labelled = places[:: -(-len(places) // _MOST_LABELS)]
    for axes in (grid, bars):
        axes.set_xticks(labelled, [tables.expiry(risk, table.index[k]) for k in labelled], rotation=90)
        axes.tick_params(labelsize=8)
    return figure


def _ladder(risk: RiskFigures | DeskFigures) -> Figure:
    figure = new_figure(6, 3.4, False)
    axes, most = figure.subplots(), np.abs(risk.ladder.columns).max() or 1
    for move in risk.ladder.columns.to_numpy():
        colour = colormaps["coolwarm"](0.5 + np.sign(move) * (0.2 + 0.3 * abs(move) / most)) if move else "black"
        axes.plot(risk.ladder[move], "o-", color=colour, markersize=3, linewidth=1.2, label=f"{100 * move:+g}")
    axes.legend(title="vol points", fontsize=8, title_fontsize=8, frameon=False, ncols=1 + len(risk.ladder.T) // 10)
    axes.set(xlabel="move of the spot", ylabel="change in value")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0 if np.ptp(risk.ladder.index) > 0.1 else None))
    axes.yaxis.set_major_formatter(StrMethodFormatter(_MONEY))
    tidy(axes)
    return figure


def _steps(pnl: pd.Series) -> Figure:
    figure, parts = new_figure(6, 3, False), pnl.to_numpy()[:-1]
    axes = figure.subplots()
    axes.use_sticky_edges = False
    colours = [*np.where(parts >= 0, _GAIN, _LOSS), _SUM]
    axes.bar(pnl.index, pnl, bottom=np.append(parts.cumsum() - parts, 0), color=colours)
    axes.axhline(0, color=_SUM, linewidth=0.6)
    axes.yaxis.set_major_formatter(StrMethodFormatter(_MONEY))
    tidy(axes)
    return figure


def _trades(risk: RiskFigures | DeskFigures) -> str:
    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)[:200]

    table = risk.trades.head(_MOST_ROWS)
    rows = [[cell(value) for value in row] for row in table.itertuples(index=False)]
    cut = f", the first {_MOST_ROWS:,}" if len(risk.trades) > _MOST_ROWS else ""
    listing = table_of(TextTable("", list(table.columns), rows))
    summary = f"{len(risk.trades):,} rows, with the Greeks of one contract{cut}"
    return f"<details><summary>{summary}</summary>{listing}</details>"


def _beside(table: TextTable, figure: Figure, description: str) -> str:
    return section(table.title, f'<div class="pair">{table_of(table)}{image(figure, description)}</div>')


def _sections(risk: RiskFigures | DeskFigures, totals: TextTable, pnl: TextTable, *middle: str) -> list[str]:
    parts = risk.pnl.loc["total"] if isinstance(risk.pnl, pd.DataFrame) else risk.pnl
    change = "" if parts is None else section(pnl.title, table_of(pnl))
    if parts is not None and "spot" in parts:
        change = _beside(pnl, _steps(pd.Series(parts)), "The parts of the change in value")
    return [
        section(totals.title, table_of(totals)),
        change,
        "" if risk.ladder.empty else _beside(tables.ladder(risk), _ladder(risk), "The change in value, by scenario"),
        *middle,
        section("Trades", _trades(risk)),
        section("Notes", "<ul>", *(f"<li>{escape(note)}</li>" for note in risk.notes), "</ul>"),
    ]


def _of_name(risk: RiskFigures) -> list[str]:
    buckets, hedge = tables.buckets(risk), tables.hedge(risk)
    vega = section(buckets.title, image(_vega(risk), "Vega by expiry and strike"), table_of(buckets))
    return _sections(risk, tables.totals(risk), tables.pnl(risk), vega, section(hedge.title, table_of(hedge)))


def write(risk: RiskFigures, path: str | os.PathLike[str]) -> None:
    write_page(path, f"Risk under {risk.title}", risk.warnings, _of_name(risk))


def write_desk(risk: DeskFigures, path: str | os.PathLike[str]) -> None:
    links = ", ".join(f'<a href="#name{k}">{escape(name)}</a>' for k, name in enumerate(risk.names))
    parts = [f"<p>By name: {links}</p>", *_sections(risk, tables.by_name(risk), tables.pnl_by_name(risk))]
    for k, (name, own) in enumerate(risk.names.items()):
        parts += [f'<hr><h1 id="name{k}">{escape(name)}</h1><p>Under {escape(own.title)}</p>', *_of_name(own)]
    write_page(path, f"Risk of a book on {', '.join(risk.names)}", risk.warnings, parts)
