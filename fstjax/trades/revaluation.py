"""The same trades, priced again and again.

Every pass runs the same compiled programs, on `SPOTS` spots. A pass may keep the grids that another settled on: that
saves the solves which only check the error, and most of the error then cancels in a difference.
"""

import collections
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.compiling import compiled
from .._jax.threads import side_by_side
from ..contracts.base import Contract
from ..engine.accuracy import Accuracy
from ..engine.estimate import Request
from ..engine.refinement import Attempt, Outcome, first_request, refine_concrete
from ..inputs import Inputs
from ..market import Market
from ..models.base import Model
from ..padding import padded_lists
from ..pricing import NewPricer, attempt, price_of_one, report
from .blocks import Block, alike, blocks_of
from .holdings import Portfolio

SPOTS = 7

_MOST_THREADS = 8


class Scenario(NamedTuple):
    model: Model
    market: Market
    """It has `SPOTS` spots."""
    today: float = 0.0

    def at(self, spots: ArrayLike | list[float]) -> "Scenario":
        """The last of the `spots` is repeated to fill up."""
        given = np.reshape(spots, -1).astype(float)
        filled = np.pad(given, (0, SPOTS - len(given)), "edge")
        return self._replace(market=eqx.tree_at(lambda market: market.spot, self.market, filled))


class _Solve(NamedTuple):
    level: int
    request: Request
    pending: Any
    kept: Any
    """Where its prices were the last word."""


class Valued(NamedTuple):
    """A trade that has no price is NaN."""

    prices: Float[np.ndarray, "trades spots"]
    errors: Float[np.ndarray, "trades spots"]
    allowed: Float[np.ndarray, "trades spots"]
    solves: dict[int, list[_Solve]]
    """For each block, by its first member."""


def _priced(inputs: Inputs, today: Array, accuracy: Accuracy, level: int, request: Request, pending: Any) -> Attempt:
    def of_one(new_pricer: NewPricer, *inputs: Any) -> Any:
        return price_of_one(functools.partial(new_pricer, today=today), *inputs)

    return attempt.__wrapped__(of_one, inputs, accuracy, level, request, pending)  # type: ignore[attr-defined]


def _pulled_back(inputs: Inputs, today: Array, accuracy: Accuracy, level: int, request: Request, *rest: Any) -> Model:
    (option, model, market), (pending, weights) = inputs, rest

    def total(model: Model) -> Array:
        return (_priced((option, model, market), today, accuracy, level, request, pending).result * weights).sum()

    return eqx.filter_grad(total)(model)


_FORWARD, _REVERSE = compiled(_priced), compiled(_pulled_back)


class Revaluation:
    """Trades on one asset. `refusals` says why the model cannot price some, and `advance` hears of trades done."""

    def __init__(
        self, options: Sequence[Contract], like: Scenario, accuracy: Accuracy, advance: Callable[[int], None]
    ) -> None:
        self.options, self.accuracy, self.refusals, self._advance = options, accuracy, dict[int, str](), advance
        options, groups = [padded_lists(option, like.market) for option in options], []
        for members in alike(options):
            with self._refusing(members):
                groups.append(blocks_of(options, members, like.model, like.market, accuracy))
        self._group = {block.members[0]: k for k, blocks in enumerate(groups) for block in blocks}
        # Groups take turns, so that the threads compile different programs.
        self._blocks = [block for turn in itertools.zip_longest(*groups) for block in turn if block is not None]
        self._locks: dict[Any, Any] = collections.defaultdict(threading.Lock)
        self._ready: set[Any] = set()

    def solve(self, scenario: Scenario, slack: float = 1.0) -> Valued:
        """As `price` does, with `slack` times its bound."""
        found = Valued(*np.full((3, len(self.options), SPOTS), np.nan), {})  # type: ignore[call-arg]
        for block, (*numbers, solves) in self._each(lambda block: self._refined(block, scenario, slack)):
            found.solves[block.members[0]] = solves
            for table, own in zip(found[:3], numbers, strict=True):
                table[block.members] = own.reshape(-1, SPOTS)[: len(block.members)]
        return found

    def again(self, like: Valued, scenario: Scenario) -> Float[np.ndarray, "trades spots"]:
        """The prices in a scenario close to that of `like`, on its grids."""

        def replayed(block: Block) -> np.ndarray:
            prices = np.full(self._shape(block), np.nan)
            for level, request, pending, kept in like.solves[block.members[0]]:
                found = self._run(_FORWARD, block, scenario, level, request, pending)
                if (kept & ~np.asarray(found.estimate.served)).any():
                    return self._refined(block, scenario, 1.0)[0]
                prices = np.where(kept, found.result, prices)
            return prices

        table = np.full_like(like.prices, np.nan)
        for block, prices in self._each(replayed):
            table[block.members] = prices.reshape(-1, SPOTS)[: len(block.members)]
        return table

    def gradient(self, like: Valued, scenario: Scenario, quantities: np.ndarray) -> Model:
        """In the model, of the total at the first spot: one reverse pass through the solves that gave `like`."""

        def of(block: Block) -> list[Model]:
            weights = np.zeros((block.width, SPOTS))
            weights[: len(block.members), 0] = quantities[block.members]
            solves = (
                (solve, weights.reshape(solve.kept.shape) * solve.kept) for solve in like.solves[block.members[0]]
            )
            return [self._run(_REVERSE, block, scenario, *solve[:3], own) for solve, own in solves if own.any()]

        total = jax.tree.map(np.zeros_like, eqx.filter(scenario.model, eqx.is_inexact_array))
        for _, parts in self._each(of):
            total = jax.tree.map(lambda *leaves: sum(map(np.asarray, leaves)), total, *parts)
        return total

    @staticmethod
    def _shape(block: Block) -> tuple[int, ...]:
        return (block.width, SPOTS) if block.width > 1 else (SPOTS,)

    def _refined(self, block: Block, scenario: Scenario, slack: float) -> tuple[Any, ...]:
        solves: list[_Solve] = []

        def attempts(level: int, request: Request, pending: ArrayLike) -> Attempt:
            found = jax.tree.map(np.asarray, self._run(_FORWARD, block, scenario, level, request, pending))
            if request.coarsening == 1:
                served = found.estimate.served
                solves[:] = [solve._replace(kept=solve.kept & ~served) for solve in solves]
                solves.append(_Solve(level, request, pending, served))
            return eqx.tree_at(lambda found: found.estimate.allowed, found, slack * found.estimate.allowed)

        outcome = refine_concrete(attempts, attempts(*first_request(self._shape(block))))
        return *(np.asarray(part)[..., 0] for part in outcome[1:4]), [solve for solve in solves if solve.kept.any()]

    def _run(self, program: Callable[..., Any], block: Block, scenario: Scenario, level: int, *rest: Any) -> Any:
        """A program's first run compiles it, and other threads that need it wait for that."""
        key = program, self._group[block.members[0]], level
        inputs, today = (block.option, scenario.model, scenario.market), np.asarray(scenario.today, float)
        with contextlib.nullcontext() if key in self._ready else self._locks[key]:
            result = program(inputs, today, self.accuracy, level, *rest)
            self._ready.add(key)
        return jax.block_until_ready(result)

    @contextlib.contextmanager
    def _refusing(self, members: list[int]) -> Iterator[None]:
        try:
            yield
        except ValueError as error:  # a contract that this model does not support, or too large a grid
            self.refusals |= dict.fromkeys(members, str(error))

    def _each(self, work: Callable[[Block], Any]) -> Iterator[tuple[Block, Any]]:
        live = [block for block in self._blocks if block.members[0] not in self.refusals]
        self._advance(len(self.options) - sum(len(block.members) for block in live))
        with side_by_side(work, live, min(os.cpu_count() or 1, _MOST_THREADS)) as waits:
            for block, wait in zip(live, waits, strict=True):
                result = None
                with self._refusing(block.members):
                    result = wait()
                self._advance(len(block.members))
                if result is not None:
                    yield block, result


def model_gradient(portfolio: Portfolio, model: Model, market: Market) -> Model:
    """As `grad` of `price`, but only each trade's last solve is differentiated, and memory does not grow with them."""
    scenario, quantities = Scenario(model, market).at(market.spot), np.asarray(portfolio.quantities)
    trades = Revaluation(portfolio.options, scenario, "standard", lambda _: None)
    valued = trades.solve(scenario)
    for place, reason in trades.refusals.items():
        raise ValueError(f"Portfolio.options[{place}] cannot be priced. {reason}")
    sizes = np.abs(quantities)
    totals = quantities @ valued.prices[:, :1], sizes @ valued.errors[:, :1], sizes @ valued.allowed[:, :1]
    inputs: Any = portfolio, model, market
    report(Outcome(None, *totals), inputs)
    return trades.gradient(valued, scenario, quantities)
