"""The spot that goes with the forwards. A stale one would turn into a wild yield up to the first expiry."""

import numpy as np

from ..black import Floats
from ..errors import WARNING, flag
from .lines import median_slope

# How far the yield up to the first expiry may be from the later ones before the spot counts as stale.
_YIELD_TOLERANCE = 0.04
# A spot that is further off than this is more than a little stale.
_SUSPECT = 0.02


def early_carry(times: Floats, forwards: Floats) -> float | None:
    """The growth rate of the forwards of the first months, if they are far enough apart to show one."""
    early = times <= max(times[0] + 0.25, times[min(2, len(times) - 1)])
    if times[early][-1] - times[0] < 0.015:
        return None
    step = early.sum() // 100 + 1
    return median_slope(times[early][::step], np.log(forwards[early][::step]))


def reconcile(
    times: Floats, forwards: Floats, carry: float, spot: float | None, insisted: bool, notes: list[str]
) -> float:
    """`spot` if it agrees with the forwards or the user `insisted` on it, else the first forward taken back to today.

    `carry` serves where the forwards show none.
    """
    shown = early_carry(times, forwards)
    implied = float(forwards[0] * np.exp(-(carry if shown is None else shown) * times[0]))
    if not spot:
        notes.append(f"The file has no spot; {implied:.6g} is the one that the forwards imply.")
        return implied
    excess = np.log(spot / implied) / times[0]
    if abs(excess) <= _YIELD_TOLERANCE * (2.5 if shown is None else 1):
        return spot
    start = WARNING if abs(spot / implied - 1) > _SUSPECT else ""
    if insisted:
        notes.append(
            f"{start}The spot given, {spot:.6g}, was kept, but the forwards imply {implied:.6g}. The gap adds "
            f"{excess:+.0%} a year to the yield up to the first expiry, which distorts early exercise; leave out "
            f"{flag('spot')} to avoid that."
        )
        return spot
    notes.append(
        f"{start}The file's spot, {spot:.6g}, disagrees with the forwards; the one they imply, {implied:.6g}, was used."
    )
    return implied
