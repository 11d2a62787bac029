"""The numbers of a `Risk`, which its tables and its page are made from."""

import dataclasses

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
