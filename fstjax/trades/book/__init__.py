"""`price_book`: table -> contracts -> blocks of like structure -> devices -> table."""

import datetime
import logging
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax

from ...engine.accuracy import Accuracy, AccuracyWarning
from ...io.clock import Clock
from ...market import Curve, Market
from ...models.base import Model

if TYPE_CHECKING:
    import pandas as pd


def price_book(
    book: "str | os.PathLike[str] | pd.DataFrame",
    model: Model,
    market: Market,
    *,
    out: str | os.PathLike[str] | None = None,
    greeks: bool = True,
    accuracy: Accuracy = "standard",
    date: str | datetime.date | Clock | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    devices: "Sequence[jax.Device] | None" = None,
    progress: Callable[[int, int], None] | None = None,
    fixings: Any = None,
    underlying: str | None = None,
) -> "pd.DataFrame":
    """Price a table of options on one underlying, one to a row. A bad row does not stop the rest.

    Args:
        book: A DataFrame, or the path of a delimited text, JSON, xlsx or Parquet file. It has the columns `payoff`,
            `strike` and `maturity`, and any of `style`, `dates`, `cash`, `knock`, `lower`, `upper`, `rebate`,
            `monitoring`, `shouts`, `shout_kind`, `quantity`, `side`, `multiplier`, `underlying` and `symbol`. A term
            sheet's row has its product as the `style`, and columns named as that product's fields are. Other columns
            are carried through as text; those that hold numbers or terms are named in the log and in the result's
            `attrs["unread_columns"]`.
        model: A model of one asset.
        market: A market with one spot.
        out: Also write the result to this .csv or .parquet file.
        greeks: Without Greeks, pricing is several times faster.
        accuracy: As for `price`.
        date: Today, from which dates in the book count in whole days. With a fit pass `fit.clock`, which has the time
            of day and the fit's expiries.
        columns: The meanings of other names, as in `{"Basis": "strike", "Side": "ignore"}`.
        date_order: "dmy" or "mdy", for dates such as 03/04/2024.
        decimal: "." or ",", where the numbers leave it open.
        sheet: Which sheet of a workbook to read.
        devices: The JAX devices that share the work. The default is all of this process's.
        progress: Called with the contracts done and the total.
        fixings: The spots so far: a table or a file with the columns `date` and `spot`, or a Series or dict by date.
            The book's dates may then be past. Each row is aged to today, and `paid` is what one contract has paid.
        underlying: The name of the model's asset, such as `fit.source["underlying"]`. A row on another is an error.

    Returns:
        For each row its `line`, its terms as they were read, the `price` and Greeks of one contract, its `value` if
        there is a quantity, and a `status` of "ok", "doubtful" or "error" that `message` explains.

    Warns:
        UserWarning: Some rows have no price, so that a sum over the table leaves them out.
        AccuracyWarning: Some prices may be outside their error bound.
    """
    # These need pandas, which pricing one option should not wait for.
    from ...io.writing import check_target, write_table
    from . import batches, reader, results, unread

    model, market = batches.checked(model, market, accuracy, devices)
    if out is not None:
        check_target(out)
        for name, source in (("book", book), ("fixings", fixings)):
            if isinstance(source, str | os.PathLike) and _is_same(source, out):
                raise ValueError(f"Writing {out} would overwrite the {name}. Choose another file.")
    known = {underlying: reader.Today(date, market)}
    trades = reader.read_on(
        book, known, columns=columns, date_order=date_order, decimal=decimal, sheet=sheet, fixings=fixings
    )
    if trades.unread:  # such a column is often harmless, and strict programs would fail on a warning
        logging.getLogger("fstjax").warning(unread.notice(trades.unread))
    if date is not None and not (isinstance(date, Clock) and date.expiries) and _has_time_of_day(market):
        logging.getLogger("fstjax").warning(
            "The market's curves seem to be those of a fit with a time of day, but dates were counted in whole days, "
            "which misprices short options. Pass date=fit.clock (--fit)."
        )
    priced = batches.price_all(trades.contracts, model, market, accuracy, greeks, devices, progress)
    table = results.tabulate(trades, priced, book)
    if out is not None:
        write_table(table, out)
    for status, category, state in (("error", UserWarning, "no price"), ("doubtful", AccuracyWarning, "a doubt")):
        if len(rows := table[table["status"] == status]):
            first = f"Line {rows['line'].iloc[0]}: {rows['message'].iloc[0]}"
            warnings.warn(f"Rows with {state}: {len(rows):,} of {len(table):,}. {first}", category, stacklevel=2)
    return table


def _has_time_of_day(market: Market) -> bool:
    """A fit's curves have a knot at each expiry, and those share a fraction of a day."""
    knots = market.rate.times.tolist() if isinstance(market.rate, Curve) else []
    expiries = Clock.inferred(datetime.date(2000, 1, 1), [time for time in knots if time < 1000], None).expiries
    return any(abs(365 * maturity - round(365 * maturity)) > 1e-3 for _, maturity in expiries)


def _is_same(*paths: str | os.PathLike[str]) -> bool:
    return len({os.path.realpath(os.path.expanduser(path)) for path in paths}) == 1
