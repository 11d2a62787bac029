"""Signs that a file was misread as a whole, which dropping quotes one by one would only hide."""

import numpy as np
import pandas as pd

from .conventions.chain import QuoteChain
from .errors import WARNING, QuoteError, flag, shown
from .forwards import parity

_CONTRADICTIONS = ("no implied vol", "arbitrage", "off the smile", "calendar arbitrage", "crossed")
_ELSEWHERE = ("another underlying", "another date", "adjusted contract", "not an option")


def sides(live: pd.DataFrame) -> None:
    """Calls fall with the strike and puts rise."""
    for side, quotes in live.sort_values("strike").groupby("side"):
        steps = quotes.groupby("maturity")["price"].diff() * (1 if side == "call" else -1)
        if (steps > 0).sum() > max(3, 2 * (steps < 0).sum()):
            raise QuoteError(
                f"The {side}s' prices {'rise' if side == 'call' else 'fall'} with the strike, so they are not {side} "
                f"prices. Check the type column, {flag('holds')} and {flag('columns')}."
            )


def units(live: pd.DataFrame) -> None:
    """A call less a put falls about as fast as the strike rises, unless they are in other units."""
    slopes = [-np.diff(pairs.gap) / np.diff(pairs.strike) for pairs in parity.pair_up(live).values()]
    if sum(map(len, slopes)) >= 4 and not 0.1 < (slope := np.median(np.concatenate(slopes))) < 5:
        raise QuoteError(
            f"By put-call parity, the premiums are {slope:.2g} times what these strikes allow. Convert them to the "
            "strike's currency from coin, cents or per cent."
        )


def scale(live: pd.DataFrame) -> None:
    """Strikes are in the units of the forward."""
    moneyness = live["strike"] / live["forward"]
    if moneyness.min() > 3 or moneyness.max() < 1 / 3:
        raise QuoteError(
            f"The strikes, {live['strike'].min():g} to {live['strike'].max():g}, are nowhere near the forward, "
            f"{live['forward'].median():.6g}. Check {flag('spot')}, and that strikes and prices are in its units. "
            f"If they are not strikes, pass {flag('moneyness')} or {flag('delta')}."
        )


def losses(options: pd.DataFrame, notes: list[str]) -> None:
    """Most quotes agree with each other and with the forwards."""
    counts = options["reason"][~options["straddles_bound"]].value_counts()
    bad = {reason: int(counts[reason]) for reason in _CONTRADICTIONS if reason in counts}
    share = sum(bad.values()) / max(sum(bad.values()) + counts.get("", 0), 1)
    sentence = (
        f"{share:.0%} of the quotes are inconsistent ({', '.join(f'{n:,} {why}' for why, n in bad.items())}). "
        f"Check the units of prices and strikes, {flag('spot')}, {flag('rate')} and {flag('date')}."
    )
    if share > 0.6:
        raise QuoteError(sentence)
    if share > 0.2:
        notes.append(WARNING + sentence)


def coverage(options: pd.DataFrame, notes: list[str]) -> None:
    """The surface has a fair share of the file's options, and the file as many as it says."""
    stated, seen = options["count"].dropna().unique(), len(options)
    if len(stated) == 1 and stated[0] > seen:
        sentence = f"The file says that it has {stated[0]:,.0f} options, but {seen:,} were found."
        if stated[0] > 2 * seen:
            raise QuoteError(f"{sentence} Download it again, or have {flag('columns')} map that count to ignore.")
        notes.append(WARNING + sentence)
    counts = options["reason"][~options["reason"].isin(_ELSEWHERE)].value_counts()
    used, total = counts.get("", 0), counts.sum()
    lost = ", ".join(f"{n:,} {why}" for why, n in counts.items() if why)
    sentence = f"Only {used:,} of the {total:,} options are usable ({lost})."
    if used <= 2 and total >= 10:
        raise QuoteError(f"{sentence} {remedy(counts)}")
    if used < 0.1 * total or counts.get("incomplete row", 0) + counts.get("no forward", 0) > 0.2 * total:
        notes.append(WARNING + sentence)


def remedy(counts: pd.Series) -> str:
    """For the commonest reason for dropping quotes that has one."""
    remedies = {
        "expired": f"Check the date of the quotes, or pass {flag('date')}.",
        "no bid": f"To use last prices instead, have {flag('columns')} map the bid and the ask to ignore.",
        "no implied vol": f"Check {flag('spot')}, {flag('rate')} and the units of prices and strikes.",
        "incomplete row": f"Each needs a strike, an expiry and, with a price, a side. Check {flag('columns')}.",
    }
    return next((remedies[why] for why in counts.index if why in remedies), f"Check {flag('columns')}.")


def vols(live: pd.DataFrame, chain: QuoteChain, notes: list[str]) -> None:
    """Near the money, where vendors' methods differ least, our vols are the file's own; or else they are plausible."""
    distance = np.abs(np.log(live["strike"] / live["forward"]))
    near = live[distance.groupby(live["maturity"]).rank(method="first") <= 4]
    stated = near.dropna(subset="own_vol")
    if len(stated) < max(2, len(near) / 4):
        if (level := near["vol"].median()) < 0.025:
            notes.append(
                f"{WARNING}The vols near the money are only {level:.2%}. Check that the premiums are in the strike's "
                "currency, and not in coin or per cent."
            )
        return
    ours, theirs = stated["vol"], stated["own_vol"]
    theirs = theirs / (100 if theirs.median() > max(1, 10 * ours.median()) else 1)
    misses = np.log(ours / theirs)
    name = shown(next(name for name, meaning in chain.columns if meaning.endswith("vol")))
    sentence = (
        f"Near the money the prices give vols of {ours.median():.1%}, but the file's {name} is {theirs.median():.1%}."
    )
    causes = f"Check {flag('date')}, {flag('spot')}, and that the premiums are in the strike's currency and not in coin"
    # One vol for every option is a vendor's default, and a vol beside a last price need not come from it.
    trusted = theirs.nunique() > 1 and (chain.kind == "spreads" or misses.median() < 0)
    if trusted and abs(misses.median()) > np.log(2):
        raise QuoteError(
            f"{sentence} {causes}; or, if those vols are wrong, have {flag('columns')} map them to ignore."
        )
    by_expiry = misses.groupby(stated["maturity"]).median()
    times = by_expiry.index.to_numpy()
    # Vendors count a day or two more or less, and some leave out a carry of several per cent.
    odd = by_expiry[by_expiry.abs() > 0.15 + 1 / (365 * times) + 0.05 * np.sqrt(times) / ours.median()]
    if 2 * len(odd) > len(by_expiry):
        notes.append(f"{WARNING}{sentence} {causes}.")
    elif len(odd):
        notes.append(
            f"{WARNING}At {len(odd)} of the {len(by_expiry)} expiries, the first in {365 * odd.index[0]:.3g} days, the "
            f"vols from the prices differ from the file's {name}, by up to {np.expm1(odd.abs().max()):.0%} of the vol."
        )
