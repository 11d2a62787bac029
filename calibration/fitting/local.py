"""What every descent asks of a loss, whichever model it is for."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array

from ..quotes.black import Floats
from .targets import Targets

Numbers = Any
"""An array of NumPy's or of JAX's."""


class Local(NamedTuple):
    """The loss near `point`. `value` is infinite where the model is invalid."""

    point: Numbers
    value: Numbers
    grad: Numbers
    curvature: Any


class Stepper(Protocol):
    """An optax transformation, with what a descent needs round it."""

    initial: Any
    """Its state at the start."""
    patience: int
    """How many trials in a row may fail."""

    def step(self, at: Local, state: Any) -> tuple[Numbers, Any]:
        """The next point to try, and the next state."""

    def remaining(self, at: Local, state: Any) -> Numbers:
        """The share of the loss that a step from the best point still promises to remove. `state` has seen it."""


class FitLoss(abc.ABC):
    """A loss against some `targets`. Calling it is quickest on the host; the other methods are for JAX to trace.

    In those, `vols` take the place of the quoted ones.

    Attributes:
        space: Maps a point to the model's `values` and back (`point`), and to free numbers (`angle`) and back
            (`at_angle`). Any free numbers stand for a valid point.
        resolution: Errors of this size are the pricer's own.
    """

    space: Any
    targets: Targets
    resolution: float = 0.0

    @abc.abstractmethod
    def __call__(self, point: Floats) -> Local: ...

    @abc.abstractmethod
    def local(self, point: Array, vols: Array) -> Local: ...

    @abc.abstractmethod
    def residuals(self, point: Array, vols: Array, values: Array | None = None) -> Array:
        """One for each quote, and then those of any prior. The prices are under the model with any `values` given."""

    def value(self, point: Array, vols: Array, values: Array | None = None) -> Array:
        return (self.residuals(point, vols, values) ** 2).sum() / 2

    @abc.abstractmethod
    def stepper(self, point: Numbers, near: bool) -> Stepper:
        """The optimiser that suits it. `near` says that the point is close to a minimum."""

    @abc.abstractmethod
    def follow(self, free: Array, vols: Array, change: Array) -> Array:
        """How the `free` numbers of a minimum follow a `change` in the vols, by the implicit function theorem."""

    def is_plateau(self, point: Floats) -> bool:
        """Whether the loss is flat there only because the model's prices are at a limit, far from the quotes."""
        return False

    @functools.cached_property
    def programs(self) -> dict[Any, Callable[..., Any]]:
        """The steps that other optimisers have compiled for it, which all of a search's starts share."""
        return {}
