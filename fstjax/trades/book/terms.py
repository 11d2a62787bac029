"""One row's terms, checked against each other, and the option that they describe."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...contracts.american import American
from ...contracts.barriers import Barrier, KnockIn, KnockOut
from ...contracts.base import Contract
from ...contracts.bermudan import Bermudan
from ...contracts.delayed import Delayed
from ...contracts.european import European
from ...contracts.payoffs import Call, DigitalCall, DigitalPut, Put
from ...contracts.shout import Shout
from ...market import DATE_TOLERANCE
from . import lags, sheets, words
from .cells import Notation
from .words import key

MAX_SHOUTS = 20

_NOT_TERMS = ("issue_date", "payment_lag", "multiplier", "underlying", "correlation")
_PAYOFFS: dict[str, Any] = {"call": Call, "put": Put, "digital-call": DigitalCall, "digital-put": DigitalPut}


class Structure(NamedTuple):
    """What contracts must have in common to share a compiled program."""

    payoff: str
    style: str
    knock: str
    shouts: int
    shout_kind: str
    static: tuple[tuple[str, Any], ...] = ()
    """A term sheet's fields that are not numbers."""


class RowTerms(NamedTuple):
    structure: Structure
    schedule: tuple[tuple[str, Any], ...]
    """By name, every number but those of the payoff."""
    strike: float
    cash: float


def readers(notation: Notation) -> dict[str, Callable[[str], Any]]:
    """What reads a cell of each column."""

    def shouts(cell: str) -> int:
        if (count := notation.number(cell)) not in range(MAX_SHOUTS + 1):
            raise ValueError(f"must be a whole number from 0 to {MAX_SHOUTS}")
        return int(count)

    def monitoring(cell: str) -> tuple[float, ...] | None:
        return None if key(cell) == "continuous" else notation.times(cell)

    return {
        **{name: functools.partial(words.kind, name) for name in words.KINDS},
        **{name: functools.partial(words.choice, name) for name in ("knock", "shout_kind", "side")},
        "symbol": str,
        "strike": functools.partial(notation.level, or_zero=True),
        **dict.fromkeys(("lower", "upper"), notation.level),
        **dict.fromkeys(("cash", "rebate"), notation.amount),
        **dict.fromkeys(("maturity", "years"), notation.time),
        "days": notation.days,
        "dates": notation.times,
        "monitoring": monitoring,
        "shouts": shouts,
        "quantity": notation.number,
        "multiplier": notation.positive,
        "payment_lag": functools.partial(lags.read, notation),
        **({"issue_date": notation.time} if notation.has_fixings else {}),
        **sheets.readers(notation),
    }


def contract(terms: dict[str, Any], lag: dict[str, Any]) -> RowTerms:
    """`terms` has an entry for each column of the book, which is None where the cell is empty.

    Compiled code would answer invalid terms with NaN, and terms that it does not use with a plausible price. `lag` is
    what `lags.entries` gives.
    """
    row = _undelayed({name: value for name, value in terms.items() if name not in _NOT_TERMS})
    return row._replace(schedule=(*row.schedule, *lag.items())) if lag else row


def _undelayed(terms: dict[str, Any]) -> RowTerms:
    if terms.get("style") in sheets.PRODUCTS:
        return _term_sheet(terms["style"], terms)
    terms = dict.fromkeys(["payoff", "strike", "maturity"]) | terms
    _refuse(terms, "unless the style is one of " + ", ".join(sheets.PRODUCTS), *sheets.COLUMNS)
    needed = ["payoff", "strike", "quantity", *([] if terms.get("dates") else ["maturity"])]
    for name in needed if terms.get("dates") or terms.get("shouts") else [*needed, "style"]:
        if name in terms and terms[name] is None:
            raise ValueError(f"The {name} is empty. Fill it in.")
    if not terms["strike"]:
        raise ValueError("The strike must be above zero. Correct the row.")
    digital = terms["payoff"].startswith("digital")
    if not digital:
        _refuse(terms, "unless the payoff is digital", "cash")
    style, schedule = _exercise(terms, digital)
    knock, barrier = _barrier(terms, terms["dates"][-1] if style == "bermudan" else terms["maturity"])
    if knock and style == "shout":
        raise ValueError("A barrier on a shout option is not supported. Empty the barrier's cells or the shouts.")
    structure = Structure(terms["payoff"], style, knock, terms.get("shouts") or 0, terms.get("shout_kind") or "reset")
    cash = 1.0 if terms.get("cash") is None else terms["cash"]
    return RowTerms(structure, tuple((schedule | barrier).items()), terms["strike"], cash)


def _term_sheet(style: str, terms: dict[str, Any]) -> RowTerms:
    if terms.get("quantity", 1) is None:
        raise ValueError("The quantity is empty. Fill it in.")
    numbers, static, used = sheets.fields_of(style, terms)
    payoff = terms["payoff"] if "payoff" in used else ""
    _refuse(terms, f"with the style {style}", *sorted(terms.keys() - used - {"cash" * payoff.startswith("digital")}))
    structure = Structure(payoff, style, "", 0, "reset", tuple(static.items()))
    cash = 1.0 if terms.get("cash") is None else terms["cash"]
    return _checked(RowTerms(structure, tuple(numbers.items()), terms.get("strike") or 0.0, cash))


@functools.lru_cache(maxsize=1024)
def _checked(contract: RowTerms) -> RowTerms:
    one(contract)
    return contract


def one(contract: RowTerms) -> Contract:
    return build(contract.structure, dict(contract.schedule, strike=contract.strike, cash=contract.cash))


def _refuse(terms: dict[str, Any], reason: str, *names: str) -> None:
    for name in names:
        if terms.get(name):
            raise ValueError(f"The {name} cell has no effect {reason}. Empty it, or correct the row.")


def _exercise(terms: dict[str, Any], digital: bool) -> tuple[str, dict[str, Any]]:
    style, dates, maturity = terms.get("style"), terms.get("dates"), terms["maturity"]
    if terms.get("shouts"):
        if digital or dates or style not in (None, "shout", "european"):
            raise ValueError("Shouts need a call or put with no other early exercise. Correct the row.")
        return "shout", {"maturity": maturity}
    _refuse(terms, "without shouts", "shout_kind")
    if style == "shout":
        raise ValueError("A shout option needs its number of shouts. Fill in the column shouts.")
    if style != "bermudan" and not (style is None and dates):
        _refuse(terms, "unless the style is bermudan", "dates")
        return style or "european", {"maturity": maturity}
    if not dates:
        raise ValueError("A Bermudan option needs its exercise dates. Fill in the column dates, as in 0.25 0.5 1.")
    if maturity is not None and abs(maturity - dates[-1]) > DATE_TOLERANCE:
        raise ValueError(f"The maturity is {maturity:.10g} but the last date is {dates[-1]:.10g}. Make them the same.")
    return "bermudan", {"dates": dates}


def _barrier(terms: dict[str, Any], maturity: float) -> tuple[str, dict[str, Any]]:
    levels = {name: terms[name] for name in ("lower", "upper") if terms.get(name)}
    if not levels:
        _refuse(terms, "without a lower or an upper barrier", "knock", "rebate", "monitoring")
        return "", {}
    if terms.get("knock") is None:
        raise ValueError("A barrier needs to say what it does. Put out or in in the column knock.")
    side, _, knock = terms["knock"].rpartition("-and-")
    if side and list(levels) != [wanted := {"down": "lower", "up": "upper"}[side]]:
        raise ValueError(f"The knock is {terms['knock']}, which takes the {wanted} barrier alone. Correct the row.")
    if len(levels) == 2 and levels["lower"] >= levels["upper"]:
        raise ValueError("The lower barrier must be below the upper. Correct the row.")
    if monitoring := terms.get("monitoring"):
        if monitoring[-1] > maturity + DATE_TOLERANCE:
            raise ValueError("The last monitoring date is after the maturity. Correct the row.")
        levels["monitoring"] = monitoring
    return knock, levels | {"rebate": terms.get("rebate") or 0.0}


def build(structure: Structure, numbers: dict[str, Any]) -> Contract:
    """The option of this structure, from a contract's schedule, `strike` and `cash`."""
    if "lag" in numbers:
        option = build(structure, {name: value for name, value in numbers.items() if name != "lag"})
        due = (numbers.get(name, ()) for name in ("due", "due_times"))
        return Delayed(option, numbers["lag"], numbers.get("lag_dates"), *due)
    paid = ("strike", "cash") if structure.payoff.startswith("digital") else ("strike",)

    def paying() -> Any:
        return _PAYOFFS[structure.payoff](*(numbers[name] for name in paid))

    if structure.style in sheets.PRODUCTS:
        return sheets.build(structure.style, paying, numbers | dict(structure.static))
    payoff = paying()
    if structure.style == "shout":
        return Shout(payoff, numbers["maturity"], structure.shouts, structure.shout_kind.replace("-", "_"))
    kind: Any = {"european": European, "american": American, "bermudan": Bermudan}[structure.style]
    option = kind(payoff, numbers["dates" if kind is Bermudan else "maturity"])
    if not structure.knock:
        return option
    barrier: dict[str, Any] = {name: numbers.get(name) for name in ("lower", "upper", "rebate", "monitoring")}
    return (KnockIn if structure.knock == "in" else KnockOut)(option, **barrier)


def terms_of(option: Contract) -> RowTerms:
    """The inverse of `one`, for any contract that a row can become."""
    numbers, static, knock = dict[str, Any](), dict[str, Any](), ""

    def take(part: Any, **renamed: str) -> None:
        for field in dataclasses.fields(part):
            if field.metadata.get("static"):
                static[field.name] = getattr(part, field.name)
            elif "range" in field.metadata and (value := getattr(part, field.name)) is not None and value.size:
                listed = np.asarray(value).tolist()
                numbers[renamed.get(field.name, field.name)] = tuple(listed) if value.ndim else listed

    if isinstance(option, Delayed):
        take(option, dates="lag_dates")
        option = option.contract
    if isinstance(option, Barrier):
        take(option)
        option, knock = option.option, "in" if isinstance(option, KnockIn) else "out"
    take(option)
    if (payoff := getattr(option, "payoff", None)) is not None:
        take(payoff)
    name = next((name for name, kind in _PAYOFFS.items() if type(payoff) is kind), "")
    if style := next((style for style, kind in sheets.PRODUCTS.items() if type(option) is kind), None):
        structure = Structure(name, style, "", 0, "reset", tuple(static.items()))
    else:
        kind = static.get("kind", "reset").replace("_", "-")
        structure = Structure(name, type(option).__name__.lower(), knock, static.get("shouts", 0), kind)
    strike, cash = numbers.pop("strike", 0.0), numbers.pop("cash", 1.0)
    return RowTerms(structure, tuple(numbers.items()), strike, cash)
