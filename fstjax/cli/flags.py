"""The flags that the subcommands share, and the parsing of their text."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fstjax as fst

from .support import MODEL_NAMES, dividend_pairs, number, pairs, years_in

if TYPE_CHECKING:
    from fstjax.calibration.quotes import Surface


def flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, metavar=metavar)


File = Annotated[str, typer.Argument(help="An option chain, a table of quotes or a matrix.", metavar="FILE")]
LossKind = Annotated[str, flag("Fit", "Measure errors in vol (the default) or in price.", metavar="vol|price")]
Weights = Annotated[str | None, flag("Fit", "Default: spread where there are bids and asks.", metavar="equal|spread")]
Robust = Annotated[float | None, flag("Fit", "Errors beyond this size count in proportion, not squared: 0.01.")]
Starts = Annotated[int | None, flag("Fit", "How many points to search from.")]
Seed = Annotated[int, flag("Fit", "Chooses the starts; default 0.")]
MaxSteps = Annotated[int | None, flag("Fit", "The most steps in one descent; default 400.")]
Piecewise = Annotated[bool, flag("Model", "Parameters for each expiry. With mixture, the close fit.", "--piecewise")]
Overlay = Annotated[bool, flag("Model", "Add a piecewise mixture to the model.", "--overlay")]
Split = Annotated[float | None, flag("Model", "The model's share of the variance under --overlay; default 0.25.")]
MinMaturity = Annotated[str | None, flag("Filters", "Years, a tenor such as 1w, or a date.")]
MaxMaturity = Annotated[str | None, flag("Filters", "Likewise.")]
MinMoneyness = Annotated[float | None, flag("Filters", "Strike over forward.")]
MaxMoneyness = Annotated[float | None, flag("Filters", "Strike over forward.")]
Spot = Annotated[float | None, flag("Quotes", "The price of the underlying.")]
Rate = Annotated[str | None, flag("Quotes", "The zero rate (0.05), or one per expiry with commas.")]
DividendYield = Annotated[str | None, flag("Quotes", "Likewise; used where parity gives no forward.")]
CashDividend = Annotated[list[str] | None, flag("Quotes", "TIME:AMOUNT, as 2025-03-14:0.26; repeat for more.")]
Date = Annotated[str | None, flag("Quotes", "When the quotes were taken; picks one date of many.")]
Style = Annotated[str | None, flag("Quotes", "The exercise style.", metavar="european|american")]
Underlying = Annotated[str | None, flag("Quotes", "Which one to read, where the file has several.")]
Columns = Annotated[list[str] | None, flag("Quotes", "NAME=MEANING, as Geld=bid; repeat, or use commas.")]
Expiry = Annotated[str | None, flag("Quotes", "The expiry's date or tenor, where the file gives none.")]
Holds = Annotated[str | None, flag("Quotes", "What a matrix holds.", metavar="vols|calls|puts")]
MaturityUnit = Annotated[str | None, flag("Quotes", "For bare numbers.", metavar="days|months|years")]
VolUnit = Annotated[str | None, flag("Quotes", "How vols are written.", metavar="fraction|percent")]
DateOrder = Annotated[str | None, flag("Quotes", "For dates such as 03/04/2024.", metavar="dmy|mdy")]
Decimal = Annotated[str | None, flag("Quotes", "The decimal mark.", metavar=".|,")]
Sheet = Annotated[str | None, flag("Quotes", "Which sheet of a workbook.")]
Moneyness = Annotated[
    str | None, flag("Quotes", "Of the spot (the default) or the forward; also log-spot, log-forward, none.")
]
Delta = Annotated[str | None, flag("Quotes", "The convention of deltas, as forward-put or spot-call-adjusted.")]
Exchange = Annotated[str | None, flag("Quotes", "Whose hours apply: US, EUREX, NSE, or a code such as XPAR.")]
ExpiryTime = Annotated[str | None, flag("Quotes", "When options end on their last day.", metavar="HH:MM|open|close")]
Json = Annotated[bool, flag("Output", "Print one JSON object instead of tables.", "--json")]

_READING = (
    *("spot", "rate", "dividend_yield", "date", "style", "underlying", "expiry", "holds"),
    *("maturity_unit", "vol_unit", "date_order", "decimal", "sheet", "moneyness", "delta", "exchange", "expiry_time"),
)
_FILTERS = ("min_maturity", "max_maturity", "min_moneyness", "max_moneyness")
_FITTING = ("loss", "weights", "robust", "starts", "seed", "max_steps")


def surface(given: dict[str, Any]) -> "Surface":
    """Read and filter the file, from a subcommand's arguments by name."""
    from fstjax.calibration.quotes import read_quotes

    columns = pairs(given["columns"], "--columns", "NAME=MEANING") or None
    given = with_times(given)
    whole = read_quotes(given["file"], columns=columns, **{name: given[name] for name in (*_READING, "dividends")})
    filters = {name: given[name] for name in _FILTERS if given[name] is not None}
    return whole.select(**filters) if filters else whole


def with_times(given: dict[str, Any]) -> dict[str, Any]:
    """As keywords: plain years become numbers, and tenors and dates stay text until the quotes' date is known."""

    def time(text: str | None) -> float | str | None:
        return text if text is None or (years := years_in(text)) is None else years

    dividends = [
        (time(text), size) for text, size in dividend_pairs(given["cash_dividend"], "--cash-dividend", "amount")
    ]
    others = {name: value for name, value in given.items() if name != "cash_dividend"}
    return others | {name: time(given[name]) for name in ("min_maturity", "max_maturity")} | {"dividends": dividends}


def fitting(given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in _FITTING}


def fixed(texts: list[str] | None) -> dict[str, float | None]:
    """A name with no value keeps the one of the starting fit."""
    items = [item.partition("=") for text in texts or () for item in text.split(",")]
    return {name.strip(): number(value, f"--fix {name}") if equals else None for name, equals, value in items}


def bounds(texts: list[str] | None) -> dict[str, tuple[float | None, float | None]]:
    found = {}
    for name, text in pairs(texts, "--bound", "NAME=LOWER:UPPER").items():
        if text.count(":") != 1:
            raise ValueError(f"--bound needs NAME=LOWER:UPPER, of which one end may be empty, got {name}={text}.")
        lower, upper = (number(end, f"--bound {name}") if end.strip() else None for end in text.split(":"))
        found[name] = lower, upper
    return found


def model_class(name: str) -> Any:
    if name.strip().lower() not in MODEL_NAMES:
        raise ValueError(f"The model must be one of {', '.join(MODEL_NAMES)}, got {name!r}.")
    return getattr(fst, MODEL_NAMES[name.strip().lower()])


def check_outputs(sources: str | dict[str, str], **outputs: str | None) -> None:
    """Refuse a path that cannot be written before the work. `sources` is the quotes, or names each input."""
    named = {sources: "the file of quotes"} if isinstance(sources, str) else sources
    taken = {Path(source).resolve(): name for source, name in named.items()}
    for name, path in outputs.items():
        if path is None:
            continue
        target = Path(path).resolve()
        if target in taken:
            raise ValueError(f"--{name} {path} would overwrite {taken[target]}. Choose another file.")
        taken[target] = f"--{name}"
        if target.exists() and not target.is_file():
            raise ValueError(f"Cannot write {path}: it is not a plain file. Give --{name} the name of a file.")
        if not (target.parent.is_dir() and os.access(target.parent, os.W_OK | os.X_OK)):
            problem = "cannot be written to" if target.parent.is_dir() else "does not exist"
            raise ValueError(f"Cannot write {path}: its folder {problem}. Choose another for --{name}.")
