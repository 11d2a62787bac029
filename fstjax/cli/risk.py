"""The `risk` subcommand. Heavy modules are imported only once there is work to do."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from . import arguments, flags
from .book import PARTLY_DONE, list_problems
from .flags import flag
from .support import number, pairs, print_json, progress, write_each, years_in


def risk(
    fit: Annotated[list[str], flag("Inputs", "A fit saved by calibrate --out, or NAME=FILE; one for each underlying.")],
    book: Annotated[str, flag("Inputs", "A table with a row for each trade, as for price --book.")],
    later: Annotated[list[str] | None, flag("Inputs", "A second fit of each: explain the change in value.")] = None,
    elapsed: Annotated[
        str | None, flag("Inputs", "Age the book by years or a tenor such as 1d. Default: from the fits' dates.")
    ] = None,
    spot_moves: Annotated[str | None, flag("Ladder", "As -0.1,0,0.1 or -0.2:0.2:0.05; none for no ladder.")] = None,
    vol_moves: Annotated[str | None, flag("Ladder", "Of every quoted vol, as -0.05,0,0.05.")] = None,
    columns: Annotated[list[str] | None, flag("Book", "NAME=MEANING, as Basis=strike; repeat for more.")] = None,
    date_order: Annotated[str | None, flag("Book", "For dates such as 03/04/2024.", metavar="dmy|mdy")] = None,
    decimal: Annotated[str | None, flag("Book", "The decimal mark.", metavar=".|,")] = None,
    sheet: Annotated[str | None, flag("Book", "Which sheet of a workbook.")] = None,
    accuracy: Annotated[
        str, flag("Output", "standard, high (ten times tighter), or a bound such as 1e-4.")
    ] = "standard",
    out: Annotated[str | None, flag("Output", "Write each trade with its Greeks, as .csv or .parquet.")] = None,
    tables: Annotated[str | None, flag("Output", "Write every table as CSV, in this folder.")] = None,
    report: Annotated[str | None, flag("Output", "Write one self-contained HTML page.")] = None,
    as_json: flags.Json = False,
    fixings: Annotated[str | None, flag("Book", "A table of date and spot, for the book's past dates.")] = None,
    local_vol: Annotated[bool, flag("Inputs", "Take each fit's local volatility.", "--local-vol")] = False,
) -> None:
    """Give a book's Greeks, its vega by expiry and strike with a hedge, and its value in scenarios.

    Example: fstjax risk --fit fit.json --book book.csv --report risk.html
    """
    from fstjax.calibration.risk.result import TABLES

    from ..io.writing import check_target, write_table

    first, second = arguments.named_fits(fit), arguments.named_fits(later or [])
    sources = (
        {book: "the book"} | {path: "the fit" for _, path in first} | {path: "the later fit" for _, path in second}
    )
    sources |= {fixings: "the fixings"} if fixings else {}
    flags.check_outputs(sources, out=out, report=report)
    if out is not None:
        check_target(out)
    if tables is not None and Path(tables).exists():
        for name in TABLES:
            flags.check_outputs(sources, tables=str(Path(tables, f"{name}.csv")))
    elif tables is not None:
        flags.check_outputs(sources, tables=tables)
    keywords: dict[str, Any] = {
        f"{name}_moves": [] if text.strip().lower() == "none" else arguments.numbers([text], f"--{name}-moves")
        for name, text in (("spot", spot_moves), ("vol", vol_moves))
        if text is not None
    }
    keywords |= {"date_order": date_order, "decimal": decimal, "sheet": sheet, "fixings": fixings}
    keywords |= {"columns": pairs(columns, "--columns", "NAME=MEANING") or None, "elapsed": _years(elapsed)}
    keywords["accuracy"] = accuracy if accuracy in ("standard", "high") else number(accuracy, "--accuracy")

    from fstjax.calibration.risk.measures import book_risk, desk_risk

    from .printing import print_risk

    with progress("Pricing", lines=True) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rows with ")  # they are listed below
        fits, others = arguments.loaded_fits(first, local_vol), arguments.loaded_fits(second, local_vol)
        if len(fits) == 1 and len(others) <= 1:
            found: Any = book_risk(fits[0], book, later=others[0] if others else None, progress=advance, **keywords)
        else:
            found = desk_risk(fits, book, later=others or None, progress=advance, **keywords)
    try:
        if as_json:
            print_json(found.to_dict())
        else:
            print_risk(found)
        list_problems(found.trades)
    finally:
        write_each(
            (out, lambda path: write_table(found.trades, path)),
            (tables, found.write_tables),
            (report, found.write_report),
        )
    if not found.complete:
        raise typer.Exit(PARTLY_DONE)


def _years(text: str | None) -> float | None:
    from ..io.times import Times

    if text is None or (years := years_in(text)) is not None:
        return None if text is None else years
    try:
        return Times(None).years(text.strip())
    except ValueError:
        raise ValueError(f"--elapsed needs years or a tenor such as 1d, got {text!r}.") from None
