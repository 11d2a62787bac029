"""The `quotes` subcommand, which needs no JAX. pandas is imported only once there is work to do."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from ..io.errors import shown
from . import flags
from .flags import flag
from .support import print_json, print_table, write_each

if TYPE_CHECKING:
    import pandas as pd

    from fstjax.calibration.quotes import Surface

_EXPIRY_HEADINGS = {
    "maturity": "years",
    "days": "days",
    "forward": "forward",
    "discount": "discount",
    "quotes": "quotes",
    "min_strike": "lowest strike",
    "max_strike": "highest strike",
    "atm_vol": "ATM vol",
}


@flags.sharing(flags.FilterFlags, flags.QuoteFlags)
def quotes(
    file: flags.File,
    *,
    out: Annotated[str | None, flag("Output", "Write the clean quotes to a .csv or .parquet file.")] = None,
    dropped: Annotated[str | None, flag("Output", "Likewise the others, each with its line and reason.")] = None,
    as_json: flags.Json = False,
    **shared: Any,
) -> None:
    """Show what is read from a file of option quotes, what is assumed and what is dropped."""
    flags.check_outputs(file, out=out, dropped=dropped)

    from ..io.writing import check_target, write_table

    for path in filter(None, (out, dropped)):
        check_target(path)
    surface = flags.surface(file, shared)
    # The files come first, so that they are written even if a pipe closes early.
    write_each(
        (out or None, lambda path: write_table(_clean(surface), path)),
        (dropped or None, lambda path: write_table(surface.dropped, path)),
    )
    if as_json:
        print_json(_summary(surface))
    else:
        _print(_summary(surface))


def _clean(surface: "Surface") -> "pd.DataFrame":
    """Under names that `read_quotes` knows, and with the facts on every row, so that the file stands alone."""
    table = surface.quotes.rename(columns={"maturity": "years", "vol": "implied_vol"})
    table["type"] = table["is_call"].map({True: "call", False: "put"})
    facts = {"underlying": surface.underlying, "quote_date": surface.date, "style": surface.style, "spot": surface.spot}
    terms = ["years", "forward", "discount", "strike", "type"]
    figures = ["price", "bid", "ask", "implied_vol", "bid_vol", "ask_vol", "line"]
    return table.assign(**facts)[[*facts, *terms, *figures]].dropna(axis="columns", how="all")


def _summary(surface: "Surface") -> dict[str, Any]:
    import numpy as np

    expiries = []
    for (_, smile), row in zip(surface.quotes.groupby("expiry"), surface.expiries.to_dict("records"), strict=True):
        vols = smile.groupby("strike")["vol"].mean()
        at_the_money = float(np.interp(row["forward"], vols.index, vols, left=np.nan, right=np.nan))
        span = {"min_strike": float(vols.index[0]), "max_strike": float(vols.index[-1])}
        expiries.append(row | {"days": 365 * row["maturity"]} | span | {"atm_vol": at_the_money})
    return {
        "underlying": surface.underlying,
        "date": surface.date and surface.date.isoformat(),
        "style": surface.style,
        "spot": surface.spot,
        "quotes_read": surface.quotes_read,
        "quotes_used": len(surface.quotes),
        "columns": surface.columns,
        "expiries": expiries,
        "dropped": surface.drop_counts,
        "assumptions": [sentence for sentence in surface.assumptions if sentence not in surface.warnings],
        "warnings": list(surface.warnings),
    }


def _print(summary: dict[str, Any]) -> None:
    """The warnings come last, where they stay on the screen."""
    facts = [
        ["underlying", summary["underlying"] and shown(summary["underlying"])[1:-1]],
        *([name, summary[name]] for name in ("date", "style", "spot")),
        ["quotes used", f"{summary['quotes_used']:,} of {summary['quotes_read']:,}"],
    ]
    print_table("Read", ["fact", "value"], facts)
    print_table(
        "Columns", ["meaning", "name"], [[meaning, shown(name)] for name, meaning in summary["columns"].items()]
    )
    rows = [[None if math.isnan(row[name]) else row[name] for name in _EXPIRY_HEADINGS] for row in summary["expiries"]]
    print_table("Expiries", list(_EXPIRY_HEADINGS.values()), rows)
    if summary["dropped"]:
        print_table("Dropped", ["reason", "quotes"], [[why, f"{count:,}"] for why, count in summary["dropped"].items()])
    for sentence in (*summary["assumptions"], *summary["warnings"]):
        print(f"- {sentence}")
