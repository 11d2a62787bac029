"""The flags that the subcommands share, and the parsing of their text."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fstjax as fst

from .support import MODEL_NAMES, dividend_pairs, number, pairs, years_in

if TYPE_CHECKING:
    from fstjax.calibration.quotes import Surface

Command = Callable[..., None]


def flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, metavar=metavar)


File = Annotated[str, typer.Argument(help="An option chain, a table of quotes or a matrix.", metavar="FILE")]
Json = Annotated[bool, flag("Output", "Print one JSON object instead of tables.", "--json")]
MODELS = ", ".join(MODEL_NAMES)


class ModelFlags:
    """What to fit."""

    model: Annotated[str | None, flag("Model", f"One of {MODELS}; for regimes of several, kou+vg.")] = None
    regimes: Annotated[int | None, flag("Model", "Switch between this many copies of the model.")] = None
    switch_jumps: Annotated[bool, flag("Model", "Let the price jump at each switch.", "--switch-jumps")] = False
    piecewise: Annotated[
        bool, flag("Model", "Parameters for each expiry. With mixture, the close fit.", "--piecewise")
    ] = False
    overlay: Annotated[bool, flag("Model", "Add a piecewise mixture to the model.", "--overlay")] = False
    split: Annotated[
        float | None, flag("Model", "The model's share of the variance under --overlay; default 0.25.")
    ] = None
    event: Annotated[
        list[str] | None, flag("Model", "The date of an event, such as earnings, to fit a jump at; repeat for more.")
    ] = None
    fix: Annotated[list[str] | None, flag("Model", "NAME=VALUE, or NAME to keep that of --start.")] = None
    bound: Annotated[list[str] | None, flag("Model", "NAME=LOWER:UPPER; repeat for more.")] = None
    penalty: Annotated[float, flag("Model", "The pull toward --start, in the loss's units: 0.005.")] = 0.0


class FitFlags:
    """How to fit it. Each is a keyword of `calibrate`."""

    loss: Annotated[str, flag("Fit", "Measure errors in vol (the default) or in price.", metavar="vol|price")] = "vol"
    weights: Annotated[
        str | None, flag("Fit", "Default: spread where there are bids and asks.", metavar="equal|spread")
    ] = None
    robust: Annotated[float | None, flag("Fit", "Errors beyond this size count in proportion, not squared: 0.01.")] = (
        None
    )
    starts: Annotated[int | None, flag("Fit", "How many points to search from.")] = None
    seed: Annotated[int, flag("Fit", "Chooses the starts; default 0.")] = 0
    max_steps: Annotated[int | None, flag("Fit", "The most steps in one descent; default 400.")] = None


class FilterFlags:
    """Which quotes to keep. Each is a keyword of `Surface.select`."""

    min_maturity: Annotated[str | None, flag("Filters", "Years, a tenor such as 1w, or a date.")] = None
    max_maturity: Annotated[str | None, flag("Filters", "Likewise.")] = None
    min_moneyness: Annotated[float | None, flag("Filters", "Strike over forward.")] = None
    max_moneyness: Annotated[float | None, flag("Filters", "Strike over forward.")] = None


class QuoteFlags:
    """How to read a file. `with_times` makes them keywords of `read_quotes`."""

    spot: Annotated[float | None, flag("Quotes", "The price of the underlying.")] = None
    rate: Annotated[str | None, flag("Quotes", "The zero rate (0.05), or one per expiry with commas.")] = None
    dividend_yield: Annotated[str | None, flag("Quotes", "Likewise; used where parity gives no forward.")] = None
    cash_dividend: Annotated[list[str] | None, flag("Quotes", "TIME:AMOUNT, as 2025-03-14:0.26; repeat for more.")] = (
        None
    )
    date: Annotated[str | None, flag("Quotes", "When the quotes were taken; picks one date of many.")] = None
    style: Annotated[str | None, flag("Quotes", "The exercise style.", metavar="european|american")] = None
    underlying: Annotated[str | None, flag("Quotes", "Which one to read, where the file has several.")] = None
    columns: Annotated[list[str] | None, flag("Quotes", "NAME=MEANING, as Geld=bid; repeat, or use commas.")] = None
    expiry: Annotated[str | None, flag("Quotes", "The expiry's date or tenor, where the file gives none.")] = None
    holds: Annotated[str | None, flag("Quotes", "What a matrix holds.", metavar="vols|calls|puts")] = None
    maturity_unit: Annotated[str | None, flag("Quotes", "For bare numbers.", metavar="days|months|years")] = None
    vol_unit: Annotated[str | None, flag("Quotes", "How vols are written.", metavar="fraction|percent")] = None
    date_order: Annotated[str | None, flag("Quotes", "For dates such as 03/04/2024.", metavar="dmy|mdy")] = None
    decimal: Annotated[str | None, flag("Quotes", "The decimal mark.", metavar=".|,")] = None
    sheet: Annotated[str | None, flag("Quotes", "Which sheet of a workbook.")] = None
    moneyness: Annotated[
        str | None, flag("Quotes", "Of the spot (the default) or the forward; also log-spot, log-forward, none.")
    ] = None
    delta: Annotated[str | None, flag("Quotes", "The convention of deltas, as forward-put or spot-call-adjusted.")] = (
        None
    )
    exchange: Annotated[str | None, flag("Quotes", "Whose hours apply: US, EUREX, NSE, or a code like XPAR.")] = None
    expiry_time: Annotated[
        str | None, flag("Quotes", "When options end on their day of expiry.", metavar="HH:MM|open|close")
    ] = None


def sharing(*groups: type) -> Callable[[Command], Command]:
    """Give a subcommand the flags of these groups, ahead of its keyword-only ones. It gets them as `**shared`."""

    def extended(command: Command) -> Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(group, name), annotation=hint)
            for group in groups
            for name, hint in inspect.get_annotations(group).items()
        ]
        count = sum(each.kind != each.KEYWORD_ONLY for each in own)
        parameters = [*own[:count], *shared, *own[count:]]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return extended


def chosen(group: type, given: dict[str, Any]) -> dict[str, Any]:
    """Those of the arguments that belong to a group."""
    return {name: given[name] for name in inspect.get_annotations(group) if name in given}


def surface(file: str, given: dict[str, Any]) -> "Surface":
    """Read and filter the file, as the `QuoteFlags` and `FilterFlags` among these arguments say."""
    from fstjax.calibration.quotes import read_quotes

    columns = pairs(given["columns"], "--columns", "NAME=MEANING") or None
    given = with_times(given) | {"columns": columns}
    whole = read_quotes(file, dividends=given["dividends"], **chosen(QuoteFlags, given))
    filters = {name: value for name, value in chosen(FilterFlags, given).items() if value is not None}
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


def model_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `calibrate` that the `ModelFlags` stand for, other than the model itself."""
    same = {name: given[name] for name in chosen(ModelFlags, given) if name not in ("model", "event", "fix", "bound")}
    texts = [item.strip() for text in given["event"] or () for item in text.split(",")]
    events = {"events": [text if (years := years_in(text)) is None else years for text in texts]} if texts else {}
    return same | events | {"fixed": fixed(given["fix"]), "bounds": bounds(given["bound"])}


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
