"""What `Contract.reduced` is given. The engine's `Returns` and `Period` document and implement these."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from jaxtyping import Array, ArrayLike

Values = TypeVar("Values")


class ReturnPeriod(Protocol):
    @property
    def index(self) -> Array: ...
    @property
    def discount(self) -> Array: ...
    @property
    def growth(self) -> Array: ...
    @property
    def years(self) -> Array: ...
    def put(self, strikes: ArrayLike) -> Array: ...
    def log_moment(self, power: int) -> Array: ...


class AssetReturns(Protocol):
    points: int
    coarsening: ArrayLike

    def discount(self, time: ArrayLike) -> Array: ...
    def roll_back(
        self, rule: Callable[[Values, Any], Values], last: Any, fixings: ArrayLike, so_far: ArrayLike | None = None
    ) -> Values: ...
