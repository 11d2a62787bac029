"""`fstjax price`."""

import math
import warnings
from typing import Annotated, Any, Literal

import typer

import fstjax as fst

from . import arguments, basket, fitted_market, strip
from . import book as books
from .support import MODEL_NAMES, pairs
from .timing import Timing


def _flag(panel: str, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


def price(
    fit: Annotated[
        list[str] | None, _flag("Model", "A saved fit: gives the model and the market. Repeat it for several names.")
    ] = None,
    model: Annotated[str | None, _flag("Model", f"{', '.join(MODEL_NAMES)}; or JSON, as text or a file.")] = None,
    param: Annotated[list[str] | None, _flag("Model", "Parameters, as sigma=0.2,intensity=1.", "--param", "-p")] = None,
    spot: Annotated[str | None, _flag("Market", "One spot, or one for each asset.")] = None,
    rate: Annotated[str | None, _flag("Market", "Continuously compounded; 0.05 is 5%. Default 0.")] = None,
    dividend_yield: Annotated[str | None, _flag("Market", "Continuously compounded. Default 0.")] = None,
    cash_dividend: Annotated[list[str] | None, _flag("Market", "TIME:AMOUNT; repeat for more.")] = None,
    proportional_dividend: Annotated[list[str] | None, _flag("Market", "TIME:FRACTION; repeat for more.")] = None,
    market: Annotated[str | None, _flag("Market", "A whole market as JSON, text or a file.")] = None,
    strike: Annotated[list[str] | None, _flag("Contract", "As 90,100 or first:last:step. Default: near spot.")] = None,
    maturity: Annotated[str | None, _flag("Contract", "Years, a tenor such as 3m, or a date.")] = None,
    payoff: Annotated[
        Literal["put", "call", "digital-put", "digital-call"] | None, _flag("Contract", "Default put.")
    ] = None,
    style: Annotated[Literal["european", "american", "bermudan"] | None, _flag("Contract", "Default european.")] = None,
    dates: Annotated[
        str | None, _flag("Contract", "Bermudan exercise times, as 0.5,9m,2026-03-20 or 3m:1y:3m.")
    ] = None,
    knock: Annotated[Literal["out", "in"] | None, _flag("Contract", "What a barrier does. Default out.")] = None,
    lower: Annotated[float | None, _flag("Contract", "Lower barrier.")] = None,
    upper: Annotated[float | None, _flag("Contract", "Upper barrier.")] = None,
    rebate: Annotated[float | None, _flag("Contract", "Barrier rebate.")] = None,
    monitoring: Annotated[str | None, _flag("Contract", "Barrier times, like --dates. Default: continuous.")] = None,
    shouts: Annotated[int | None, _flag("Contract", "Number of shouts.")] = None,
    shout_kind: Annotated[Literal["reset", "lock-in"] | None, _flag("Contract", "Default reset.")] = None,
    option: Annotated[str | None, _flag("Contract", "A whole contract as JSON, text or a file.")] = None,
    book: Annotated[str | None, _flag("Book", "A table with a row for each option: payoff, strike, maturity.")] = None,
    out: Annotated[str | None, _flag("Book", "A .csv or .parquet file. Default: CSV on standard output.")] = None,
    date: Annotated[str | None, _flag("Market", "Today, from which dates count. Default: that of --fit.")] = None,
    columns: Annotated[list[str] | None, _flag("Book", "NAME=MEANING, as Basis=strike; repeat for more.")] = None,
    date_order: Annotated[Literal["dmy", "mdy"] | None, _flag("Market", "For dates such as 03/04/2024.")] = None,
    decimal: Annotated[str | None, _flag("Book", "The decimal mark: . or ,")] = None,
    sheet: Annotated[str | None, _flag("Book", "Which sheet of a workbook.")] = None,
    accuracy: Annotated[
        str, _flag("Output", "standard, high (ten times tighter), or a bound such as 1e-4.")
    ] = "standard",
    greeks: Annotated[bool, _flag("Output", "Without Greeks the first run compiles sooner.")] = True,
    as_json: Annotated[bool, _flag("Output", "Print one JSON object.", "--json")] = False,
    fixings: Annotated[str | None, _flag("Book", "A table of date and spot, for the book's past dates.")] = None,
    simulate: Annotated[
        bool, _flag("Simulation", "Price by Monte Carlo, with its standard error.", "--simulate")
    ] = False,
    paths: Annotated[int | None, _flag("Simulation", "Default 131072; twice that on over three names.")] = None,
    seed: Annotated[int | None, _flag("Simulation", "Default 0.")] = None,
    local_vol: Annotated[bool, _flag("Model", "Take each fit's local volatility.", "--local-vol")] = False,
    correlation: Annotated[str | None, _flag("Model", "Of several fits: one number, or one for each pair.")] = None,
) -> None:
    """Price a strip or a book of options, with Greeks.

    Example: fstjax price --model black-scholes -p sigma=0.2 --spot 100 --style american --maturity 1 --strike 90:110:5
    """
    barrier: dict[str, Any] = {
        "knock": knock,
        "lower": lower,
        "upper": upper,
        "rebate": rebate,
        "monitoring": monitoring,
    }
    exercise: dict[str, Any] = {
        "maturity": maturity,
        "style": style,
        "dates": dates,
        "shouts": shouts,
        "shout_kind": shout_kind,
    }
    reading = {"decimal": decimal, "sheet": sheet, "fixings": fixings}
    if simulate:
        arguments.refuse_unused("beside --simulate", book=book, accuracy=None if accuracy == "standard" else accuracy)
    else:
        arguments.refuse_unused("without --simulate", paths=paths, seed=seed)
    single = {"strike": strike, "payoff": payoff, **exercise, **barrier}
    drawing = ({"key": seed or 0} | ({} if paths is None else {"paths": paths})) if simulate else None
    if fit and len(fit) > 1:
        own = {"model": model, "param": param, "market": market, "spot": spot, "rate": rate, "book": book, "out": out}
        payouts = {"cash_dividend": cash_dividend, "proportional_dividend": proportional_dividend}
        arguments.refuse_unused("with several fits", **own, **payouts, **single, **reading)
        arguments.refuse_unused("with several fits", dividend_yield=dividend_yield, columns=columns)
        pricing = _accuracy(accuracy), drawing, greeks, as_json
        basket.run(fit, local_vol, correlation, option, (date, date_order), *pricing)
        return
    arguments.refuse_unused("without several fits", correlation=correlation)

    saved = arguments.saved_fit(fit[0]) if fit else {}
    if fit and saved.get("converged") is False:
        warnings.warn(f"The fit in {fit[0]} did not converge.", stacklevel=1)
    timing = Timing(saved, date, date_order)
    terms = {
        "format_version": saved.get("format_version", 1),
        "model": arguments.model_terms(model, param or [], saved),
    }
    if local_vol:
        terms["model"] = fitted_market.local_volatility(saved, terms["model"])

    terms["market"] = (
        arguments.json_object(market, "--market") if market else dict(saved.get("market", {"type": "Market"}))
    )
    for name, text in (("spot", spot), ("rate", rate), ("dividend_yield", dividend_yield)):
        if text is not None:
            values = arguments.numbers([text], "--" + name.replace("_", "-"))
            terms["market"][name] = values[0] if len(values) == 1 else values
    if "spot" not in terms["market"]:
        raise ValueError("No spot: pass --spot, --market or --fit.")
    if cash_dividend or proportional_dividend:
        terms["market"]["dividends"] = [
            *timing.dividends(cash_dividend, "CashDividend", "amount", "--cash-dividend"),
            *timing.dividends(proportional_dividend, "ProportionalDividend", "fraction", "--proportional-dividend"),
        ]
        if saved.get("expiries") and market is None and dividend_yield is None:
            terms["market"]["dividend_yield"] = fitted_market.keeping_forwards(saved, terms["market"]["dividends"])

    if book is not None:
        arguments.refuse_unused("beside --book; put it in a column", option=option, **single)
        keywords = {
            "date": timing.clock,
            "date_order": date_order,
            "columns": pairs(columns, "--columns", "NAME=MEANING"),
            "accuracy": _accuracy(accuracy),
            "greeks": greeks,
        }
        books.run(book, fst.from_dict(timing.within(terms)), saved, out, as_json, **keywords, **reading)
        return
    arguments.refuse_unused("without --book", out=out, columns=columns, **reading)
    if option is not None:
        arguments.refuse_unused("beside --option; put it in the JSON", **single)
        terms["option"] = arguments.json_object(option, "--option")
    else:
        strikes = arguments.numbers(strike, "--strike") if strike else _near(terms["market"]["spot"])
        paid = {"type": (payoff or "put").title().replace("-", ""), "strike": strikes}
        exercise |= {"maturity": timing.one(maturity, "--maturity"), "dates": timing.several(dates, "--dates")}
        barrier["monitoring"] = timing.several(monitoring, "--monitoring")
        terms["option"] = _with_barrier(_exercised(paid, **exercise), **barrier)

    built = fst.from_dict(timing.within(terms))
    if not timing.used:
        arguments.refuse_unused("without --book or a time that is a date", date=date, date_order=date_order)
    basket.warn_of_correlation(built["model"])
    strip.show(built, _accuracy(accuracy), greeks, as_json, drawing)
    fitted_market.warn_past_expiries(saved, float(built["option"].maturity.max()))


def _accuracy(text: str) -> str | float:
    try:
        return text if text in ("standard", "high") else float(text)
    except ValueError:
        raise ValueError(f"--accuracy needs standard, high or a bound such as 1e-4, got {text!r}.") from None


def _near(spot: Any) -> list[float]:
    """Nine round strikes about the spot."""
    if not isinstance(spot, int | float) or not 0 < spot < math.inf:
        raise ValueError(f"Market.spot must be one finite number > 0 for strikes to be chosen, got {spot}.")
    unit = 10.0 ** math.floor(math.log10(spot / 20))
    step = max(unit * size for size in (1, 2, 2.5, 5) if unit * size <= spot / 20 * (1 + 1e-9))
    return [float(f"{step * (round(spot / step) + k):.10g}") for k in range(-4, 5)]


def _exercised(
    payoff: dict[str, Any],
    maturity: float | None,
    style: str | None,
    dates: list[float] | None,
    shouts: int | None,
    shout_kind: str | None,
) -> dict[str, Any]:
    if shouts is None:
        arguments.refuse_unused("without --shouts", shout_kind=shout_kind)
    else:
        arguments.refuse_unused("on a shout option", style=style, dates=dates)
    if style == "bermudan" or (style is None and dates is not None):
        if dates is None:
            raise ValueError("A Bermudan option needs --dates, such as --dates 0.25,0.5,0.75,1.")
        if maturity is not None and not math.isclose(maturity, dates[-1]):
            raise ValueError(
                f"--maturity is {maturity:g} but the last of --dates is {dates[-1]:g}. Leave --maturity out."
            )
        return {"type": "Bermudan", "payoff": payoff, "dates": dates}
    arguments.refuse_unused("unless --style is bermudan", dates=dates)
    if maturity is None:
        raise ValueError("No maturity: pass --maturity, in years, as a tenor such as 3m, or as a date.")
    terms = {"type": (style or "european").title(), "payoff": payoff, "maturity": maturity}
    if shouts is not None:
        terms |= {"type": "Shout", "shouts": shouts, "kind": (shout_kind or "reset").replace("-", "_")}
    return terms


def _with_barrier(
    option: dict[str, Any], knock: str | None, monitoring: list[float] | None, **levels: float | None
) -> Any:
    given = {name: value for name, value in levels.items() if value is not None}
    if not given and knock is None and monitoring is None:
        return option
    return {"type": "KnockIn" if knock == "in" else "KnockOut", "option": option, "monitoring": monitoring, **given}
