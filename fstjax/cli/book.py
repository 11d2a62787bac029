"""`fstjax price --book`."""

import sys
import warnings
from typing import TYPE_CHECKING, Any

import typer

import fstjax as fst

from ..io.errors import some_lines
from .fitted_market import warn_past_expiries
from .support import print_json, print_table, progress

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 20
PARTLY_DONE = 3  # as an exit status, 1 is a failure and 2 a wrong flag


def run(book: str, built: dict[str, Any], fit: dict[str, Any], out: str | None, as_json: bool, **keywords: Any) -> None:
    """Rows go to `out` and their totals to standard output, or with no `out` the rows go there."""
    from ..io.writing import write_csv

    keywords["underlying"] = (fit.get("source") or {}).get("underlying") or None
    with progress("Pricing", lines=True) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rows with ")  # they are listed below
        try:
            table = fst.price_book(book, built["model"], built["market"], out=out, progress=advance, **keywords)
        except TypeError as error:  # JSON that holds the wrong kind of object
            raise ValueError(str(error)) from error

    counts = {status: int((table["status"] == status).sum()) for status in ("ok", "doubtful", "error")}
    totals, left_out = _totals(table)
    if as_json:
        rows = {} if out else {"results": table.astype(object).where(table.notna(), None).to_dict("records")}
        inputs = {name: fst.to_dict(built[name]) for name in ("model", "market")}
        print_json({**inputs, "counts": counts, "totals": totals, **table.attrs, **rows})
    elif out is None:
        sys.stdout.flush()
        write_csv(table, sys.stdout.buffer)
    elif totals:
        print_table(f"Totals of the {len(table) - counts['error']:,} rows priced", list(totals), [[*totals.values()]])
    warn_past_expiries(fit, table.attrs["last_maturity"])
    list_problems(table)
    for name, lines in left_out.items():
        print(f"The total {name} leaves out {some_lines(lines)}, where it is not finite.", file=sys.stderr)
    summary = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    print(f"Rows: {summary}." + (f" Written to {out}." if out else ""), file=sys.stderr)
    if counts["error"] or left_out:
        raise typer.Exit(PARTLY_DONE if counts["error"] < len(table) else 1)


def _totals(table: "pd.DataFrame") -> tuple[dict[str, float] | None, dict[str, list[int]]]:
    """The value and the Greeks of the position, where there are quantities; and the priced lines that each lacks."""
    import numpy as np

    from ..trades.book.sharding import GREEKS

    priced = table[table["status"] != "error"]
    if "value" not in table or priced.empty:
        return None, {}
    sizes = priced["quantity"].fillna(1.0) * (priced["multiplier"].fillna(1.0) if "multiplier" in priced else 1.0)
    parts = {"value": priced["value"]} | {name: priced[name] * sizes for name in GREEKS if name in table}
    lacking = {name: priced["line"][~np.isfinite(own)].tolist() for name, own in parts.items()}
    totals = {name: float(own[np.isfinite(own)].sum()) for name, own in parts.items()}
    return totals, {name: lines for name, lines in lacking.items() if lines}


def list_problems(table: "pd.DataFrame") -> None:
    rows = table[table["status"] != "ok"].sort_values("status", ascending=False, kind="stable")
    for line, status, message in rows[["line", "status", "message"]].head(_MOST_LISTED).to_numpy():
        print(f"Line {line} ({status}): {message}", file=sys.stderr)
    if len(rows) > _MOST_LISTED:
        print(f"And {len(rows) - _MOST_LISTED:,} more: see the column message.", file=sys.stderr)
