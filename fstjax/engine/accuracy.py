"""What the user may ask for, and what each kind of contract is promised."""

import dataclasses
from typing import Literal


class AccuracyWarning(UserWarning):
    """A price may be outside its promised error bound."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """A discretisation of your own. What is left as None is chosen as for `"standard"`.

    `points` is the number of nodes on each axis. `steps` is the least number of time steps on the finest level of an
    American, shout or continuous barrier option. `variances` is the number of nodes in the variance of Heston or Bates.

    `plain` gives the paper's scheme, for comparison: exactly `steps` equal steps between dates, with no corrections,
    extrapolation or warnings, a window of at least +-2 in each log-spot, and the method of images at a continuous
    barrier. That method is biased under jumps.

    The lattice usually stays put while the spot moves a little, and then shifts. With `sliding` it follows the spot
    continuously, so that prices have no jumps. `settled_grid` sets it.
    """

    points: int | None = None
    steps: int | None = None
    plain: bool = False
    variances: int | None = None
    sliding: bool = False

    @property
    def _needs_lattice(self) -> bool:
        """False for the grid that a European settles on, which is summed directly."""
        return any((self.points, self.steps, self.variances, self.plain, not self.sliding))

    def __post_init__(self) -> None:
        if self.points is not None and (not isinstance(self.points, int) or self.points < 32 or self.points % 2):
            raise ValueError(f"Grid.points must be an even whole number >= 32, got {self.points!r}.")
        if self.steps is not None and (not isinstance(self.steps, int) or self.steps < 1):
            raise ValueError(f"Grid.steps must be a whole number >= 1, got {self.steps!r}.")
        if self.variances is not None and (not isinstance(self.variances, int) or not 6 <= self.variances <= 96):
            raise ValueError(f"Grid.variances must be a whole number from 6 to 96, got {self.variances!r}.")


Accuracy = Literal["standard", "high"] | float | Grid

TIGHTEST, LOOSEST = 1e-9, 1e-2


def check_accuracy(accuracy: Accuracy) -> None:
    if isinstance(accuracy, Grid) or (isinstance(accuracy, str) and accuracy in ("standard", "high")):
        return
    if not (isinstance(accuracy, float) and TIGHTEST <= accuracy <= LOOSEST):
        raise ValueError(
            f'accuracy must be "standard", "high", a Grid, or a Python float from {TIGHTEST:g} to {LOOSEST:g}, '
            f"got {accuracy!r}. Under jit, make it a static argument."
        )


def bound_of(accuracy: Accuracy, standard: float) -> float:
    """The error allowed, given that at standard accuracy."""
    return float(accuracy) if isinstance(accuracy, float) else standard / 10 if accuracy == "high" else standard
