"""Fits, rankings and risk, printed as tables. This imports JAX, so a command imports it only once it has work."""

from collections.abc import Iterable

import pandas as pd

from fstjax.calibration.fit import Fit
from fstjax.calibration.quotes import Surface
from fstjax.calibration.reports import tables
from fstjax.calibration.risk import tables as risk_tables
from fstjax.calibration.risk.result import DeskRisk, Risk

from .support import print_table


def _print_notes(notes: Iterable[str]) -> None:
    for sentence in notes:
        print(f"- {tables.printable(sentence)}")
    print()


def _print_tables(*found: tables.TextTable | None) -> None:
    for table in found:
        if table and table.rows:
            print_table(*table)


def print_fit(fit: Fit) -> None:
    """Print a fit. The result comes last, where it stays on the screen."""
    _print_tables(tables.expiries(fit), tables.dropped(fit))
    _print_notes(sentence for sentence in fit.assumptions if sentence != fit.advice)
    fitted = filter(None, (tables.pieces(fit), tables.parameters(fit)))
    _print_tables(
        *(table._replace(title=tables.heading(fit)) for table in fitted), tables.events(fit), tables.summary(fit)
    )
    if fit.advice:
        print(fit.advice)


def print_ranking(ranking: pd.DataFrame, surface: Surface) -> None:
    """Print what `compare` returned for this surface."""
    _print_notes(dict.fromkeys(ranking["fit"].iloc[0].surface.assumptions))
    _print_tables(tables.ranked(ranking, surface))


def print_risk(risk: Risk | DeskRisk) -> None:
    """Print a book's risk. The totals come last, where they stay on the screen."""
    if isinstance(risk, DeskRisk):
        for own in risk.names.values():
            print_risk(own)
        print("The whole book")
        _print_tables(risk_tables.ladder(risk), risk_tables.pnl_by_name(risk), risk_tables.by_name(risk))
        return
    print(tables.printable(risk.title))
    _print_notes(risk.notes)
    parts = risk_tables.buckets, risk_tables.hedge, risk_tables.ladder, risk_tables.pnl, risk_tables.totals
    _print_tables(*(part(risk) for part in parts))
