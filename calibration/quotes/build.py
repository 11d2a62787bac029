"""From what the file says to a `Surface`: price, find the forwards, clean."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from . import checks, cleaning
from .black import black_price, black_vol
from .conventions import axes
from .conventions.chain import QuoteChain
from .errors import QuoteError, flag
from .forwards import dividends, style
from .forwards.term_structure import term_structure
from .settings import ReadSettings
from .surface import DROPPED_COLUMNS, Premium, Surface, tabulate

_PRICES_AND_VOLS = (("price", "vol"), ("bid", "bid_vol"), ("ask", "ask_vol"))


def with_strikes(chain: QuoteChain, settings: ReadSettings) -> QuoteChain:
    """Turn moneyness and deltas into strikes, at the forwards that the file and the user give."""
    if chain.axis is None:
        return chain
    options = chain.options.assign(vol=chain.options["own_vol"]) if chain.kind == "vols" else chain.options.copy()
    options["reason"] = options["reason"].astype(object)
    curve, spot = term_structure(_live(options), replace(chain, kind="vols", in_coin=False), settings, False, [])
    options["strike"] = axes.strikes(chain.axis, options.drop(columns=list(curve)).join(curve, on="maturity"), spot)
    _drop(options, options["strike"].isna() & options["vol"].notna(), "no strike")
    return replace(chain, options=options, axis=None)


def build(chain: QuoteChain, settings: ReadSettings, premium: Premium | None = None) -> Surface:
    notes = list(chain.notes)
    options = chain.options.assign(is_call=chain.options["side"] != "put", premium=0.0)
    options["reason"] = options["reason"].astype(object)
    _check_quotes(options, chain.kind)
    if chain.kind != "vols":
        checks.sides(_live(options))
        if not chain.in_coin:
            checks.units(_live(options))
    if chain.style is None:
        found = style.from_evidence(_live(options), chain, notes)
        chain = replace(chain, style=found, notes=tuple(notes))
    # The implied vol of an American option is already net of its premium.
    netted = premium is not None and chain.kind != "vols"
    if premium is not None and netted:
        _subtract(options, premium)
    curve, spot = term_structure(_live(options), chain, settings, netted, notes)
    for name in ("forward", "discount"):
        options[name] = options["maturity"].map(curve[name])
    _drop(options, options["forward"].isna(), "no forward")
    checks.scale(_live(options))
    if chain.in_coin:
        for name in ("price", "bid", "ask"):
            options[name] *= options["forward"] * options["discount"]
    if chain.kind == "spreads":
        _drop(options, _redundant(_live(options)), "in the money")
    if chain.kind == "vols":
        _price_vols(options)
    live = _live(options)
    terms = [live[name].to_numpy() for name in ("forward", "strike", "maturity", "discount", "is_call")]
    if chain.kind != "vols":
        for price, vol in _PRICES_AND_VOLS:
            options.loc[live.index, vol] = black_vol(live[price].to_numpy(), *terms)
    # Deep in the money a spread is wider than the time value, so a sound quote's bid or mid may have no vol.
    options["straddles_bound"] = options["ask_vol"].notna() & options["bid_vol"].isna() & (chain.kind == "spreads")
    _drop(options, options["vol"].isna(), "no implied vol")
    if chain.kind == "spreads":
        _drop(options, options["bid_vol"].isna() | options["ask_vol"].isna(), "no implied vol")
        reasons = cleaning.screen(_live(options), chain.style == "american")
        options.loc[reasons.index, "reason"] = reasons

    if chain.kind != "vols":
        checks.vols(_live(options), chain, notes)
    checks.losses(options, notes)
    checks.coverage(options, notes)
    quotes, expiries = tabulate(_live(options))
    dropped = options.loc[options["reason"] != "", DROPPED_COLUMNS].sort_values(
        "line", kind="stable", ignore_index=True
    )
    notes += dividends.described(chain.dividends, spot, expiries)
    facts = spot, chain.date, str(chain.style), chain.underlying, tuple(notes), chain.kind == "vols"
    rebuild, clock = partial(build, chain, settings), chain.clock and chain.clock.keeping(expiries["maturity"])
    return Surface(quotes, expiries, dropped, *facts, rebuild, dict(chain.columns), clock, chain.dividends)


def _live(options: pd.DataFrame) -> pd.DataFrame:
    live = options[options["reason"] == ""]
    if live.empty:
        counts = options["reason"].value_counts()
        lost = ", ".join(f"{n:,} {why}" for why, n in counts.items())
        raise QuoteError(f"No quote is usable: {lost}. {checks.remedy(counts)}")
    return live


def _drop(options: pd.DataFrame, condition: pd.Series, reason: str) -> None:
    options.loc[condition.reindex(options.index, fill_value=False) & (options["reason"] == ""), "reason"] = reason


def _check_quotes(options: pd.DataFrame, kind: str) -> None:
    """Set the mids, and drop what is not a quote or repeats one."""
    if kind == "spreads":
        options["price"] = (options["bid"] + options["ask"]) / 2
        options["reason"] = options["reason"].where(options["reason"] != "", cleaning.unusable(options))
    if kind == "vols":
        options["vol"] = options["vol"].fillna((options["bid_vol"] + options["ask_vol"]) / 2)
    value = "vol" if kind == "vols" else "price"
    _drop(options, ~(options[value] > 0), f"no {value}")

    contract = ["maturity", "strike", "side"]
    _drop(options, _live(options).duplicated([*contract, value]), "duplicate")
    live = _live(options)
    rivals = live[live.duplicated(contract, keep=False)].sort_values([*contract, "line"])
    if len(rivals) > (0.5 * len(live) if kind == "spreads" else 0):
        first, second = rivals["line"].iloc[:2]
        raise QuoteError(
            f"Lines {first} and {second} give different quotes for one option (strike {rivals['strike'].iloc[0]:g}). "
            f"Delete one; or, if a column tells them apart, name it with {flag('columns')} as type, expiry, date or "
            f"underlying; or choose a time with {flag('date')}."
        )
    widest_last = rivals.assign(width=rivals["ask"] - rivals["bid"]).sort_values("width", kind="stable")
    _drop(options, widest_last.duplicated(contract), "duplicate")


def _subtract(options: pd.DataFrame, premium: Premium) -> None:
    live = _live(options)
    values = np.asarray(premium(*(live[name].to_numpy() for name in ("maturity", "strike", "is_call"))), dtype=float)
    if values.shape not in ((), (len(live),)) or not np.isfinite(values).all():
        raise QuoteError("premium(maturity, strike, is_call) must return one finite number for each quote.")
    options.loc[live.index, "premium"] = values
    for name in ("price", "bid", "ask"):
        options[name] -= options["premium"]


def _redundant(live: pd.DataFrame) -> pd.Series:
    """The in-the-money quotes, of the expiries that quote both sides."""
    two_sided = live.groupby("maturity")["is_call"].transform("nunique") == 2
    return two_sided & (live["is_call"] != (live["strike"] >= live["forward"]))


def _price_vols(options: pd.DataFrame) -> None:
    """A vol with no side is priced as the out-of-the-money option."""
    options["is_call"] = options["is_call"].where(options["side"] != "", options["strike"] >= options["forward"])
    live = _live(options)
    terms = [live[name].to_numpy() for name in ("forward", "strike", "maturity", "discount", "is_call")]
    for price, vol in _PRICES_AND_VOLS:
        options.loc[live.index, price] = black_price(live[vol].where(live[vol] > 0).to_numpy(), *terms)
