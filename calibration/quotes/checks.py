"""Signs that a file was misread as a whole, which dropping quotes one by one would only hide."""

import pandas as pd

from .errors import QuoteError, flag

_CONTRADICTIONS = ("no implied vol", "arbitrage", "off the smile", "calendar arbitrage", "crossed")


def sides(live: pd.DataFrame) -> None:
    """Calls fall with the strike and puts rise."""
    for side, quotes in live.sort_values("strike").groupby("side"):
        steps = quotes.groupby("maturity")["price"].diff() * (1 if side == "call" else -1)
        if (steps > 0).sum() > max(3, 2 * (steps < 0).sum()):
            raise QuoteError(
                f"The {side}s' prices {'rise' if side == 'call' else 'fall'} with the strike, so they are not {side} "
                f"prices. Check the type column, {flag('holds')} and {flag('columns')}."
            )


def scale(live: pd.DataFrame) -> None:
    """Strikes are in the units of the forward."""
    moneyness = live["strike"] / live["forward"]
    if moneyness.min() > 3 or moneyness.max() < 1 / 3:
        raise QuoteError(
            f"The strikes, {live['strike'].min():g} to {live['strike'].max():g}, are nowhere near the forward, "
            f"{live['forward'].median():.6g}. Check {flag('spot')}, and that strikes and prices are in its units."
        )


def losses(options: pd.DataFrame, notes: list[str]) -> None:
    """Most quotes agree with each other and with the forwards."""
    counts = options["reason"].value_counts()
    bad = {reason: int(counts[reason]) for reason in _CONTRADICTIONS if reason in counts}
    share = sum(bad.values()) / max(sum(bad.values()) + counts.get("", 0), 1)
    sentence = (
        f"{share:.0%} of the quotes are inconsistent ({', '.join(f'{n:,} {why}' for why, n in bad.items())}). "
        f"Check the units of prices and strikes, {flag('spot')}, {flag('rate')} and {flag('date')}."
    )
    if share > 0.6:
        raise QuoteError(sentence)
    if share > 0.2:
        notes.append(sentence)
