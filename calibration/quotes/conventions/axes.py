"""Surfaces by moneyness or by delta: which convention their labels follow, and the strikes that they stand for."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri

from ..black import Floats
from ..errors import WARNING, MissingColumn, QuoteError, flag
from ..formats.names import key, plain_words
from ..formats.table import OptionTable
from ..formats.vocabulary import TIMES
from ..settings import ReadSettings

_YEAR = 1.02  # The one-year tenor ends some days late if it meets a weekend.
# The currencies whose pairs are quoted by spot delta up to a year. Any other pair is by forward delta throughout.
_MAJORS = "USD EUR JPY GBP AUD NZD CAD CHF NOK SEK DKK"
_CURRENCY = "|".join(f"{_MAJORS} BRL CNH CNY CZK HKD HUF IDR ILS INR KRW MXN PLN RUB SGD THB TRY TWD ZAR".split())
_PAIR = re.compile(rf"(?<![A-Z])({_CURRENCY})[/ _-]?({_CURRENCY})(?![A-Z])", re.I)


@dataclass(frozen=True)
class Axis:
    """What a chain has in place of strikes: ratios to the `base`, or else deltas, negative for puts.

    The `base` is "spot" or "forward". For deltas it may be "spot-forward": spot up to a year, and forward beyond.
    """

    base: str
    by_delta: bool = False
    adjusted: bool = False


def label_column(table: OptionTable, settings: ReadSettings) -> str:
    """The column that places each option among the strikes."""
    asked = "delta" if settings.delta else "moneyness" if settings.moneyness not in (None, "none") else None
    if asked and "symbol" in table.cells:
        raise QuoteError(f"{flag(asked)} is for surfaces that have no strikes, and these options have. Leave it out.")
    if asked and asked in table.cells:
        return asked
    if {"strike", "symbol"} & set(table.cells):
        return "strike"
    have = [name for name in ("moneyness", "delta") if name in table.cells]
    # Listed options have a delta and a moneyness too, beside a strike whose name may not be known.
    if not have or (not asked and {"bid", "price"} & set(table.cells) and key(table.heading("price")) != "value"):
        raise MissingColumn(
            f"Found no strike column. Name it with {flag('columns')}, as in NAME=strike; or, for a surface that has "
            f"none, pass {flag('moneyness')} or {flag('delta')}."
        )
    return have[0]


def read_axis(
    options: pd.DataFrame,
    table: OptionTable,
    kind: str,
    spot: float | None,
    file_name: str,
    settings: ReadSettings,
    notes: list[str],
) -> Axis | None:
    """None for strikes. Otherwise the labels in `strike` and `mark` are brought to the form that `Axis` describes."""
    column = label_column(table, settings)
    labels = options["strike"].dropna().to_numpy()
    heading, title = table.heading(column), " ".join(cell for row in table.title for cell in row)
    if settings.moneyness == "none" or not (len(labels) or column == "delta"):
        return None
    if settings.delta or (column == "delta" and not settings.moneyness):
        pair = _PAIR.search(f"{settings.underlying} {table.column('underlying').max()} {heading} {title} {file_name}")
        overnight = any(table.column(name).str.fullmatch("o/?n|overnight", case=False).any() for name in TIMES)
        currencies = (pair[1].upper(), pair[2].upper()) if pair else () if overnight else None
        return _by_delta(options, f"{heading} {title}".lower(), currencies, settings, notes)
    # In a corner such as "Strike / Vol (%)", it is the vols that are in per cent.
    marked = re.search(r"%|pct|percent", heading, re.I) and not plain_words(heading) & {"vol", "iv"}
    in_percent = marked or options["percent"].any()
    if column == "strike" and not (settings.moneyness or in_percent):
        bare = kind in ("vols", "values") and "symbol" not in table.cells
        if not (bare and _is_moneyness(labels, spot, title, any(options["side"]), notes)):
            return None
    if not plain_words(heading) & {"spot", "forward", "s", "f", "log"}:
        heading += " " + " ".join(re.findall(r"\S*\s*moneyness(?: \(.*?\))?|\bk\s*/\s*[sf]\b|% of \w+", title, re.I))
    return _by_moneyness(options, heading, settings, notes)


def _is_moneyness(labels: Floats, spot: float | None, title: str, sided: bool, notes: list[str]) -> bool:
    """Whether plain numbers around 1 or 100 are shares of the spot. Strikes would lie around the spot itself."""
    low, high, middle = float(labels.min()), float(labels.max()), np.median(np.unique(labels))
    unit = next((unit for unit in (1, 100) if low <= unit <= high < 5 * unit), None)
    span = f"The labels {low:g} to {high:g} were taken to be"
    if low + high == 100 and low <= 25 and not np.any(labels % 5):
        notes.append(f"{WARNING}{span} strikes, but they look like deltas; if so, pass {flag('delta')}.")
    if unit is None or low == high:
        return False
    centred = abs(middle / unit - 1) < 0.1
    if centred and re.search(r"moneyness|% of|\bk\s*/\s*[sf]\b", title, re.I):
        return True
    if spot is None or abs(spot / unit - 1) < 0.002:
        return False
    is_near, is_among = low / 2 < spot < 2 * high, low <= spot <= high
    if not is_near or (centred and not is_among and not sided):
        remedy = f"if they are strikes, set {flag('moneyness')} to none"
        notes.append(f"{WARNING * is_near}{span} moneyness, as the spot is {spot:.6g}; {remedy}.")
        return True
    if not is_among or abs(middle - unit) < abs(middle - spot) / 2:
        remedy = f"if they are moneyness, pass {flag('moneyness')}"
        notes.append(f"{WARNING * (abs(spot / unit - 1) > 0.02)}{span} strikes, but they lie around {unit}; {remedy}.")
    return False


def _by_moneyness(options: pd.DataFrame, heading: str, settings: ReadSettings, notes: list[str]) -> Axis:
    said, labels = plain_words(heading), options["strike"]
    base = "forward" if said & {"forward", "f"} or (options["mark"] == "atmf").any() else "spot"
    convention = settings.moneyness or ("log-" * ("log" in said) + base)
    base, is_log = convention.removeprefix("log-"), convention.startswith("log-")
    in_percent = labels.abs().max() > 5 or bool(options["percent"].any())
    labels = labels / (100 if in_percent else 1)
    if is_log:
        labels, form = np.exp(labels), f"the log of strike over {base}"
    elif labels.min() <= 0:
        if not (in_percent or settings.moneyness):
            raise QuoteError(
                f"A moneyness of {labels.min():g} may be a log or a distance from the money. Pass {flag('moneyness')}: "
                "log-forward or log-spot for a log, and forward or spot for a distance."
            )
        labels, form = 1 + labels, f"strike over {base}, less one"
    else:
        form = f"strike over {base}"
    if re.search(r"\b(?:[sf]|spot|forward|fwd)\s*/\s*(?:k|strike)\b", heading, re.I):
        labels, form = 1 / labels, form.replace(f"strike over {base}", f"{base} over strike")
    options["strike"] = labels.mask(options["mark"].str.startswith("atm"), 1.0)
    if not settings.moneyness:
        notes.append(f"Moneyness was taken to be {form}; pass {flag('moneyness')} if it is not.")
    return Axis(base)


def _delta_base(said: set[str], stated: set[str], currencies: tuple[str, ...] | None) -> str:
    """What the user `said`, else what the file `stated`, else the custom for these currencies."""
    for words in (said, stated):
        if bases := [base for base in ("spot", "forward") if base in words]:
            return "-".join(bases)
    return "spot-forward" if currencies is not None and set(currencies) <= set(_MAJORS.split()) else "forward"


def _by_delta(
    options: pd.DataFrame, around: str, currencies: tuple[str, ...] | None, settings: ReadSettings, notes: list[str]
) -> Axis:
    """`around` is the text of the header and the title. `currencies` is None unless the surface is of an FX rate."""
    said = settings.delta_words
    around = re.sub(r"\bfwd\b", "forward", around)
    stated = set(re.findall(r"\b(spot|forward|call|put)(?=[\W_]*(?:call |put |spot |forward )?delta)", around))
    if "spot" in stated and re.search(r"\bforward (?:beyond|after|thereafter|above|from)", around):
        stated.add("forward")
    base = _delta_base(said, stated, currencies)
    adjusted = "adjusted" in said or bool(re.search(r"premium.(?:adj|incl)", around) and "unadjusted" not in said)
    marks, deltas = options["mark"], options["strike"] / (100 if options["strike"].abs().max() > 1 else 1)
    if deltas.abs().max() > 1:
        raise QuoteError(
            f"The label {100 * deltas.abs().max():g} is not a delta. Check {flag('delta')} and the header."
        )
    at_the_money = marks.str.startswith("atm")
    sides = marks.where(marks.isin(["call", "put"]), options["side"]).mask(deltas < 0, "put")
    if (unsided := (sides == "") & ~at_the_money & deltas.notna()).any():
        named = said & {"call", "put"} or stated & {"call", "put"} or ({"call"} if (deltas < 0).any() else set())
        if len(named) != 1 and not np.all(deltas[unsided] == 0.5):
            raise QuoteError(
                f"The deltas do not say whether they are those of calls or of puts, and the wrong one would mirror "
                f"the smile. Pass {flag('delta')}, as in forward-put or spot-call."
            )
        # Between 25P and 25C, a bare 50 is the straddle.
        sides, at_the_money = (
            (sides.mask(unsided, min(named)), at_the_money) if named else (sides, at_the_money | unsided)
        )
    options["strike"] = (deltas.abs() * np.where(sides == "put", -1, 1)).mask(at_the_money, 0.5)
    options["mark"] = np.where(at_the_money, np.where((marks == "atmf") | ("atmf" in said), "atmf", "atm"), "")
    if options.groupby(["maturity", "strike", "mark"])[["vol", "value"]].nunique().to_numpy().max(initial=0) > 1:
        raise QuoteError("One delta has two vols at one expiry. Write each delta with its side, as in 25P and 25C.")
    straddle = ", and at the money as the delta-neutral straddle" if (options["mark"] == "atm").any() else ""
    kind = "spot deltas up to a year and forward deltas beyond" if base == "spot-forward" else f"{base} deltas"
    notes.append(
        f"Deltas were read as {kind}, {'' if adjusted else 'not '}adjusted for the premium{straddle}; "
        f"{flag('delta')} sets that."
    )
    if base == "spot" and options["maturity"].max() > _YEAR:
        notes.append(
            f"{WARNING * (currencies is not None)}Spot deltas were used beyond a year too, where FX surfaces have "
            f"forward deltas. If this one does, set {flag('delta')} to spot-forward."
        )
    if currencies and currencies[1] != "USD" and not (adjusted or "unadjusted" in said):
        notes.append(
            f"{WARNING}Deltas of {'/'.join(currencies)} are usually adjusted for the premium. Say which these are, "
            f"with the word adjusted or unadjusted in {flag('delta')}."
        )
    return Axis(base, by_delta=True, adjusted=adjusted)


def strikes(axis: Axis, options: pd.DataFrame, spot: float) -> Floats:
    """From each option's label, `forward`, `discount` and `vol`. NaN where no strike has that delta."""
    label, forward, discount, mark = (options[name].to_numpy() for name in ("strike", "forward", "discount", "mark"))
    if not axis.by_delta:
        return label * (spot if axis.base == "spot" else forward)
    deviation = (options["vol"] * np.sqrt(options["maturity"])).to_numpy()
    sign = np.sign(label)
    of_spot = options["maturity"].to_numpy() <= {"spot": np.inf, "spot-forward": _YEAR, "forward": 0.0}[axis.base]
    size = np.abs(label) / np.where(of_spot, discount * forward / spot, 1.0)
    with np.errstate(all="ignore"):
        place = deviation * (deviation / 2 - sign * ndtri(size))  # log(K / F), from size = N(sign d1)
        if axis.adjusted:
            place = _adjusted(np.nan_to_num(place, nan=0.0), sign, size, deviation)
        straddle = deviation**2 / 2 * (-1 if axis.adjusted else 1)
        found = forward * np.exp(np.select([mark == "atmf", mark == "atm"], [0.0, straddle], place))
    return np.where(np.isfinite(found) & (found > 0), found, np.nan)


def _adjusted(place: Floats, sign: Floats, size: Floats, deviation: Floats) -> Floats:
    """Solve size = (K / F) N(sign d2) for log(K / F).

    The log of the right side is concave, so from the unadjusted strike Newton's steps reach the higher of a call's two
    roots, which is the one that is quoted.
    """
    for _ in range(40):
        d = -sign * (place / deviation + deviation / 2)
        miss = place + log_ndtr(d) - np.log(size)
        place = place - miss / (1 - sign * np.exp(-(d**2) / 2 - log_ndtr(d)) / (np.sqrt(2 * np.pi) * deviation))
    return np.where(np.abs(miss) < 1e-9, place, np.nan)
