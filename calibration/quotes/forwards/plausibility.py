"""Forwards and rates from parity that the other expiries, or common sense, contradict.

Stale quotes of a long expiry can agree with each other on the forward of a day long past. Only the term structure shows
that: the yield that the forwards imply is steady from year to year, and dividends make steps in it but never spikes.
"""

import numpy as np

from ..black import Floats
from ..errors import DIVIDENDS, WARNING, flag
from .lines import median_slope

# How far the log of a forward may be from where the others put it: at once, and for each year from the nearest.
_SLACK, _SLACK_PER_YEAR = 0.005, 0.0075
_LONG = 1.1  # The years beyond which the earlier expiries have shown a whole year's dividends.
_USUAL_RATES = (-0.015, 0.25)
_RATE_JUMP = 0.03


def mended_forwards(times: Floats, forwards: Floats, rates: Floats, doubtful: np.ndarray, notes: list[str]) -> Floats:
    """The forwards, with a warning for any that the others contradict. Those also `doubtful` are replaced.

    Args:
        times: The maturities in years, rising.
        forwards: One for each, with any cash dividends added back; NaN where there is none to check.
        rates: The zero rate to each.
        doubtful: Which forwards rest on few, stale or scattered pairs.
        notes: Gains the warnings.
    """
    have = np.flatnonzero(forwards > 0)
    times, growth = times[have], (rates * times)[have]
    logs = np.log(forwards[have]) - growth
    expected = _expected(times, logs)
    wrong, forwards = np.isfinite(expected), forwards.copy()
    for chosen, remedy in (
        (wrong & doubtful[have], "Its pairs are few or stale, so the other expiries' forward was used"),
        (wrong & ~doubtful[have], f"It was kept; if its quotes are stale, leave them out with {flag('max_maturity')}"),
    ):
        if chosen.any():
            worst = np.flatnonzero(chosen)[np.argmax(np.abs(logs - expected)[chosen])]
            others = f" The same holds at {chosen.sum() - 1} more of the expiries." * bool(chosen.sum() > 1)
            notes.append(
                f"{WARNING}At {times[worst]:.3g} years, put-call parity gives a forward "
                f"{np.expm1(logs[worst] - expected[worst]):+.1%} from what the other expiries imply. {remedy}.{others}"
            )
    mended = wrong & doubtful[have]
    forwards[have[mended]] = np.exp(expected + growth)[mended]
    return forwards


def _expected(times: Floats, logs: Floats) -> Floats:
    """Where the other expiries put each log of a discounted forward that they contradict; NaN for the rest."""
    wrong, trusted = np.zeros(len(times), dtype=bool), [0] if len(times) else []
    step = len(times) // 100 + 1
    level = logs - times * (median_slope(times[::step], logs[::step]) if len(times) > 3 else 0.0)
    for i in range(1, len(times)):
        last, span = trusted[-1], times[i] - times[trusted[-1]]
        if times[i] > _LONG and times[last] - times[0] > 0.2:
            slope = (logs[last] - logs[0]) / (times[last] - times[0])
            # Dividends come by season, so part of a year may have many more of them than its share, or none.
            seasonal = np.abs(logs[trusted] - logs[0] - slope * (times[trusted] - times[0])).max()
            wrong[i] = abs(logs[i] - logs[last] - slope * span) > _SLACK + _SLACK_PER_YEAR * span + 2 * seasonal
        elif i + 1 < len(times):
            low, high = sorted([logs[last], logs[i + 1]])
            slack = _SLACK + _SLACK_PER_YEAR * span
            # Of two that disagree, the later may be the wrong one. Then its own successor will show it.
            agree = i + 2 >= len(times) or abs(level[i + 2] - level[i + 1]) < abs(level[i + 2] - level[i])
            wrong[i] = agree and not low - slack < logs[i] < high + slack
        trusted += [] if wrong[i] else [i]
    if not wrong.any():
        return np.full(len(times), np.nan)
    first, last = trusted[0], trusted[-1]
    beyond = np.maximum(times - times[last], 0) * (logs[last] - logs[first]) / (times[last] - times[first])
    return np.where(wrong, np.interp(times, times[trusted], logs[trusted]) + beyond, np.nan)


def check_rates(times: Floats, rates: Floats, is_american: bool, notes: list[str]) -> None:
    """Warn of zero rates from parity that no market has had, or that jump from one expiry to the next."""
    matters = np.abs(rates * times) > 5e-4
    lowest = -0.0075 if is_american else _USUAL_RATES[0]
    if (odd := matters & ((rates < lowest) | (rates > _USUAL_RATES[1]))).any():
        cause = f"a dividend before which calls are exercised, for {DIVIDENDS}, or " * is_american
        notes.append(
            f"{WARNING}Put-call parity gives an interest rate of {rates[odd][0]:.1%} at {times[odd][0]:.3g} years. The "
            f"cause may be {cause}stale quotes. Pass {flag('rate')}."
        )
    elif (jumps := (np.abs(np.diff(rates)) > _RATE_JUMP * np.maximum(np.diff(times), 1)) & (times[:-1] > 0.1)).any():
        i = int(np.argmax(jumps))
        notes.append(
            f"{WARNING}Put-call parity gives an interest rate of {rates[i]:.1%} at {times[i]:.3g} years, but "
            f"{rates[i + 1]:.1%} at {times[i + 1]:.3g}. Some quotes may be stale; pass {flag('rate')}."
        )
