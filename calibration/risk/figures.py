"""The numbers of a `Risk` and of a `DeskRisk`, which their tables and pages are made from."""

import dataclasses
from collections.abc import Mapping

import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RiskFigures:
    """The fields of `Risk`, which describes them."""

    title: str
    spot: float
    totals: pd.Series
    trades: pd.DataFrame
    quotes: pd.DataFrame
    buckets: pd.DataFrame
    hedge: pd.DataFrame
    hedge_shares: float
    hedge_leaves: float
    ladder: pd.DataFrame
    pnl: pd.Series | None
    elapsed: float | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: dict[str, float]
    expiries: pd.Series
    complete: bool
    smile_followed: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DeskFigures:
    """The fields of `DeskRisk`, which describes them."""

    names: Mapping[str, RiskFigures]
    totals: pd.DataFrame
    trades: pd.DataFrame
    ladder: pd.DataFrame
    pnl: pd.DataFrame | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    complete: bool
