"""A contract forward in time, as its term sheet has it: a running state, how dates change it, and what is paid."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..market import DATE_TOLERANCE
from .moment import Moment

PAID = "paid"
"""The entry of a rule's result that is paid to the holder on that date."""

State = dict[str, Array]
"""Numbers by name. In a rule, the last axis of each runs over the spots of the `Moment`, one for each path."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fixing:
    """What the spot on some dates does to a contract's running state, and what is paid then.

    Args:
        rule: `rule(state, at)` gets the state just before a date and a `Moment`. It returns the entries that change,
            and under `"paid"` any amount that is paid.
        dates: One time, or an increasing list, in years from today. None is all the time, as for a barrier.
    """

    rule: Callable[[State, Moment], Mapping[str, ArrayLike]]
    dates: ArrayLike | None


class MissingFixingError(ValueError):
    """A history has no spot at the `time` of a fixing."""

    def __init__(self, time: float) -> None:
        super().__init__(f"The contract has a fixing at {time:.10g} years, but the history has no spot then. Add one.")
        self.time = time


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The spots that a contract has lived through. `age` gives it to `Contract.resumed`.

    Attributes:
        times: When they were seen, in years from the contract's own today.
        spots: One for each time, with a last axis of assets if there are several.
        years: The time that has passed.
    """

    times: Float[np.ndarray, " times"]
    spots: Float[np.ndarray, "times ..."]
    years: float

    def passed(self, dates: ArrayLike) -> Bool[np.ndarray, "..."]:
        """Which dates are over. One that falls just now is over only if the history has its spot."""
        seen_now = self.times.size and self.times[-1] >= self.years - DATE_TOLERANCE
        return np.asarray(dates) < self.years + (DATE_TOLERANCE if seen_now else -DATE_TOLERANCE)

    def on(self, dates: ArrayLike) -> Float[np.ndarray, "passed ..."]:
        """The spots on those of the dates that are over."""
        wanted = np.atleast_1d(dates)[np.atleast_1d(self.passed(dates))]
        places = np.searchsorted(self.times, wanted - DATE_TOLERANCE)
        if (missing := wanted[np.append(self.times, np.inf)[places] > wanted + DATE_TOLERANCE]).size:
            raise MissingFixingError(float(missing[0]))
        return self.spots[places]
