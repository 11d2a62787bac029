"""The same trades, priced again and again, and differentiated once each.

Every pass runs the same compiled programs, on `SPOTS` spots that share a solve. Derivatives are allowed a larger error
than prices are, so they are taken on the coarsest solve that came close to the final price.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.compiling import compiled, return_free_memory
from .._jax.threads import side_by_side
from ..batching import sharing
from ..contracts.autocallable import Autocallable
from ..contracts.barriers import Barrier
from ..contracts.base import Contract
from ..contracts.european import European
from ..contracts.payoffs import Put
from ..contracts.shout import Shout
from ..engine.accuracy import Accuracy
from ..engine.estimate import Request
from ..engine.refinement import Attempt, Outcome, first_request, refine_concrete
from ..inputs import Inputs
from ..market import Market
from ..models.base import Model
from ..models.regimes import asset_count
from ..padding import padded_lists
from ..pricing import attempt, price_of_one, report
from ..processes import process_of
from ..sensitivities import in_spots, shifted_rate
from .blocks import Block, alike, blocks_of
from .holdings import Portfolio
from .signs import with_sign_as_number

SPOTS = 7

_MOST_THREADS = 8
_FEW, _FEW_DEAR = 24, 6
"""So many trades of a kind that takes steps in time. Their reverse passes cost less than optimising the program."""
_FEW_STEPS = 0.25  # of the usual count. Extrapolation often leaves so little error in time that these serve
_UNBOUNDED = 1e12
_UNSEEN = 0.01  # of its bound: an error in time that a second difference does not show
_CLOSE = 4  # times its bound: how far from the final price a solve may be, for derivatives to be taken on it


class Scenario(NamedTuple):
    model: Model
    market: Market
    """It has one spot for each asset."""


class _Solve(NamedTuple):
    level: int
    request: Request
    pending: Any
    found: Attempt
    kept: Any
    """The prices that it serves."""


class Valued(NamedTuple):
    """A trade that has no price is NaN."""

    prices: Float[np.ndarray, "trades spots"]
    deltas: Float[np.ndarray, "trades spots assets"]
    gammas: Float[np.ndarray, "trades spots assets"]
    errors: Float[np.ndarray, "trades spots 2"]
    """Of the price and of delta."""
    allowed: Float[np.ndarray, "trades spots 2"]
    solves: dict[int, list[_Solve]]
    """For each block, by its first member."""


class Slopes(NamedTuple):
    """The derivatives of one price."""

    leaves: list[Any]
    """In each leaf of the prepared model, or None for one that was not asked for."""
    theta: Array
    rho: Array


def _pulled_back(inputs: Inputs, moved: tuple[bool, ...], weights: Array, *solve: Any) -> Slopes:
    option, model, market = inputs
    leaves, structure = jax.tree.flatten(model)

    def total(at: Slopes) -> Array:
        def of_one(new_pricer: Any, *inputs: Any) -> Any:
            return price_of_one(lambda *terms: new_pricer(*terms, at.theta), *inputs)

        shifted = eqx.tree_at(lambda market: market.rate, market, shifted_rate(market.rate, at.rho))
        changed = option, jax.tree.unflatten(structure, eqx.combine(at.leaves, leaves)), shifted
        return (attempt.__wrapped__(of_one, changed, *solve).result * weights).sum()  # type: ignore[attr-defined]

    own = [leaf if is_moved else None for leaf, is_moved in zip(leaves, moved, strict=True)]
    return jax.grad(total)(Slopes(own, np.zeros(()), np.zeros(())))  # type: ignore[arg-type]


_REVERSE = {optimised: compiled(_pulled_back, optimised=optimised) for optimised in (False, True)}


class Revaluation:
    """Trades under one model. `refusals` says why it cannot price some, and `advance` hears of trades done."""

    def __init__(
        self, options: Sequence[Contract], like: Scenario, accuracy: Accuracy, advance: Callable[[int], None]
    ) -> None:
        self.accuracy, self.refusals, self._advance = accuracy, dict[int, str](), advance
        self._assets, plain = asset_count(like.model), European(Put(1.0), 1.0)
        shares = self._assets == 1 and sharing((plain, like.model.prepared(0.0), like.market), accuracy).by_spot
        self._spots = SPOTS if shares else 1
        options = [*map(with_sign_as_number, options)] if self._assets == 1 else options
        self._options, groups = [padded_lists(option, like.market) for option in options], []
        for members in alike(self._options):
            with self._refusing(members):
                groups.append(blocks_of(self._options, members, *self._at(like, [1.0]), accuracy))
        self._are_many = [*map(_are_many, groups)]
        self._group = {place: k for k, blocks in enumerate(groups) for block in blocks for place in block.members}
        # Groups take turns, so that the threads compile different programs.
        self._blocks = [block for turn in itertools.zip_longest(*groups) for block in turn if block is not None]
        self._locks: dict[Any, Any] = collections.defaultdict(threading.Lock)
        self._ready: set[Any] = set()

    def solve(
        self,
        scenario: Scenario,
        factors: Any = (1.0,),
        *,
        slack: Any = 1.0,
        rough: bool = False,
        checks: bool = True,
        only: Collection[int] | None = None,
    ) -> Valued:
        """As `price` does, at each of these multiples of the spot.

        Args:
            slack: What the bounds on the price and on delta are multiplied by.
            rough: Whether to take a part of the usual steps in time, and to refine nothing.
            checks: Whether coarser solves add to the errors.
            only: The trades that are wanted, if not all. Others may be NaN.
        """
        blocks = [block for block in self._blocks if only is None or any(place in only for place in block.members)]
        parts, solves, slack = [], {}, _UNBOUNDED if rough else slack
        for first in range(0, len(factors), self._spots):
            at = self._at(scenario, factors[first : first + self._spots])
            work = functools.partial(self._refined, scenario=at, slack=slack, rough=rough, checks=checks)
            tables = np.full((3, len(self._options), self._spots, 1 + 2 * self._assets), np.nan)
            for block, (*numbers, solves[block.members[0]]) in self._each(work, blocks):
                for table, own in zip(tables, numbers, strict=True):
                    table[block.members, :, : own.shape[-1]] = self._by_trade(block, own)
            parts.append(tables)
        numbers, errors, allowed = np.concatenate(parts, axis=2)[:, :, : len(factors)]
        deltas, gammas = np.split(numbers[..., 1:], 2, axis=-1)
        return Valued(numbers[..., 0], deltas, gammas, errors[..., :2], allowed[..., :2], solves)

    def value(self, scenario: Scenario) -> Valued:
        """At today's spot, with the solves that its derivatives are to be taken on."""
        valued = self.solve(scenario)
        for place in np.flatnonzero(np.isnan(valued.prices[:, 0])).tolist():
            with self._refusing([place]):
                scenario.model.check_time(float(self._options[place].maturity))

        at = self._at(scenario, [1.0])
        # The derivative in one piece of a model that changes in time needs all the steps within that piece.
        is_steady = not eqx.filter_eval_shape(_knots, at.model, scenario.market).size

        def coarsest(block: Block) -> list[_Solve]:
            tried, chosen = valued.solves[block.members[0]], []
            left, rows = tried[0].pending, np.pad(block.members, (0, block.width - len(block.members)), "edge")
            price, allowed = (
                np.broadcast_to(own[rows], (block.width, self._spots)).reshape(left.shape)
                for own in (valued.prices, valued.allowed[..., 0])
            )
            for solve in tried:
                if (kept := left & solve.kept & (abs(solve.found.result[..., 0] - price) <= _CLOSE * allowed)).any():
                    own = solve._replace(kept=kept)
                    chosen.append(self._with_few_steps(block, at, own) if is_steady else own)
                    left = left & ~kept
            return chosen

        solves = {block.members[0]: own for block, own in self._each(coarsest, self._priced(valued))}
        return valued._replace(solves=solves)

    def changes(self, like: Valued, scenario: Scenario) -> Float[np.ndarray, "trades 1+assets"]:
        """Of each price and its deltas, from `like` to a scenario close by. On the same grids, most errors cancel."""
        at = self._at(scenario, [1.0])

        def replayed(block: Block) -> np.ndarray:
            solves = like.solves[block.members[0]]
            changes = np.full(solves[0].found.result.shape, np.nan)
            for level, request, pending, before, kept in solves:
                found = self._attempt(block, at, level, request, pending)
                wanted, steps = _steps(before), _steps(found)
                shows = any((abs(e.in_time) > _UNSEEN * e.allowed).any() for e in (before.estimate, found.estimate))
                if steps and steps != wanted and shows:  # the count follows the model, and its error would jump
                    factor = request.step_factor * wanted / steps - 1e-9
                    request = request._replace(step_factor=np.asarray(factor))
                    found = self._attempt(block, at, level, request, pending)
                if (kept & ~found.estimate.served).any():
                    found = self._attempt(block, at, level, request._replace(scope=np.asarray(np.inf)), kept)
                changes = np.where(kept[..., None], found.result - before.result, changes)
            return changes

        table = np.full((len(self._options), 1 + self._assets), np.nan)
        for block, changes in self._each(replayed, self._priced(like)):
            table[block.members] = self._by_trade(block, changes)[:, 0, : table.shape[1]]
        return table

    def slopes(self, like: Valued, scenario: Scenario, moved: Sequence[bool]) -> Iterator[tuple[int, Slopes]]:
        """Each trade's place and its derivatives, in the leaves that are `moved`, from one reverse pass."""
        solves = {
            place: solve._replace(pending=np.ones((), bool))
            for block in self._priced(like)
            for solve in like.solves[block.members[0]]
            for place, kept in zip(block.members, solve.kept.reshape(block.width, -1)[:, 0], strict=False)
            if kept
        }

        ready = scenario._replace(model=scenario.model.prepared(0.0))

        def of(block: Block) -> Slopes:
            return self._back(block, ready, moved, np.ones(()), solves[block.members[0]])

        singles = [Block(self._options[place], [place], 1) for place in solves]
        return ((block.members[0], found) for block, found in self._each(of, singles))

    def gradient(self, like: Valued, scenario: Scenario, moved: Sequence[bool], quantities: np.ndarray) -> list[Any]:
        """`Slopes.leaves` of the total, for which the trades that share a solve share a reverse pass too."""
        at = self._at(scenario, [1.0])

        def of(block: Block) -> list[Any]:
            weights = np.zeros((block.width, self._spots))
            weights[: len(block.members), 0] = quantities[block.members]
            solves = like.solves[block.members[0]]
            shares = (weights.reshape(solve.kept.shape) * solve.kept for solve in solves)
            return [self._back(block, at, moved, *pair).leaves for pair in zip(shares, solves, strict=True)]

        leaves = zip(jax.tree.leaves(at.model), moved, strict=True)
        total = [np.zeros(leaf.shape) if is_moved else None for leaf, is_moved in leaves]
        for _, parts in self._each(of, self._blocks):
            total = jax.tree.map(lambda *leaves: sum(leaves), total, *parts)
        return total

    def _at(self, scenario: Scenario, factors: Any) -> Scenario:
        """With its model prepared, and the spots of one solve. The last is repeated to fill up."""
        own = np.asarray(factors, float)
        own = np.pad(own, (0, SPOTS - len(own)), "edge") if self._spots > 1 else own[0]
        spots = np.asarray(np.asarray(scenario.market.spot) * own)
        return Scenario(scenario.model.prepared(0.0), eqx.tree_at(lambda market: market.spot, scenario.market, spots))

    def _priced(self, like: Valued) -> list[Block]:
        return [block for block in self._blocks if like.solves.get(block.members[0])]

    def _by_trade(self, block: Block, numbers: np.ndarray) -> np.ndarray:
        return numbers.reshape(block.width, self._spots, -1)[: len(block.members)]

    def _refined(self, block: Block, scenario: Scenario, slack: Any, rough: bool, checks: bool) -> tuple[Any, ...]:
        """The results, their errors and bounds, and the solves that were tried."""
        tried: list[_Solve] = []

        def attempts(level: int, request: Request, pending: ArrayLike) -> Attempt:
            request = request._replace(step_factor=np.asarray(request.step_factor * (_FEW_STEPS if rough else 1)))
            found = self._attempt(block, scenario, level, request, pending)
            estimate = found.estimate
            if request.coarsening == 1:
                tried.append(_Solve(level, request, pending, found, estimate.served))
            eased = estimate._replace(allowed=slack * estimate.allowed, coarseness=checks * estimate.coarseness)
            return dataclasses.replace(found, estimate=eased)

        shape = tuple(size for size in (block.width, self._spots) if size > 1)
        outcome = refine_concrete(attempts, attempts(*first_request(shape)))
        return np.asarray(outcome.result), outcome.error, outcome.allowed / slack, tried

    def _with_few_steps(self, block: Block, scenario: Scenario, solve: _Solve) -> _Solve:
        """The same solve with fewer steps in time, if that moves neither a price nor a delta by its bound."""
        if not _steps(usual := solve.found):
            return solve
        request = solve.request._replace(step_factor=np.asarray(solve.request.step_factor * _FEW_STEPS))
        found = self._attempt(block, scenario, solve.level, request, solve.pending)
        close = (abs(found.estimate.value - usual.estimate.value) <= usual.estimate.allowed).all(-1)
        return solve._replace(request=request, found=found) if close[solve.kept].all() else solve

    def _attempt(self, block: Block, scenario: Scenario, level: int, *rest: Any) -> Attempt:
        with self._in_turn(attempt, block, level):
            found = attempt(in_spots, (block.option, *scenario), self.accuracy, level, *rest)
        return jax.tree.map(np.asarray, found)

    def _back(self, block: Block, scenario: Scenario, moved: Sequence[bool], weights: Any, solve: _Solve) -> Slopes:
        inputs, level = (block.option, *scenario), max(solve.level, solve.found.slope_level)
        reverse = _REVERSE[bool(_steps(solve.found)) and self._are_many[self._group[block.members[0]]]]
        with self._in_turn(reverse, block, level):
            found = reverse(inputs, tuple(moved), weights, self.accuracy, level, solve.request, solve.pending)
        return jax.tree.map(np.asarray, found)

    @contextlib.contextmanager
    def _in_turn(self, program: Any, block: Block, level: int) -> Iterator[None]:
        """A program's first run compiles it, and other threads that need it wait for that."""
        key = program, self._group[block.members[0]], level
        with contextlib.nullcontext() if key in self._ready else self._locks[key]:
            yield
            if key not in self._ready:
                self._ready.add(key)
                return_free_memory()

    @contextlib.contextmanager
    def _refusing(self, members: list[int]) -> Iterator[None]:
        try:
            yield
        except ValueError as error:  # a contract that this model does not support, or too large a grid
            self.refusals |= dict.fromkeys(members, str(error))

    def _each(self, work: Callable[[Block], Any], blocks: list[Block]) -> Iterator[tuple[Block, Any]]:
        live = [block for block in blocks if block.members[0] not in self.refusals]
        with side_by_side(work, live, min(os.cpu_count() or 1, _MOST_THREADS)) as waits:
            waits.reverse()  # each is dropped once it is used, and its result with it
            for block in live:
                result = None
                with self._refusing(block.members):
                    result = waits.pop()()
                self._advance(len(block.members))
                if result is not None:
                    yield block, result


def _are_many(blocks: list[Block]) -> bool:
    is_dear = isinstance(blocks[0].option, Barrier | Autocallable | Shout)
    return sum(len(block.members) for block in blocks) > (_FEW_DEAR if is_dear else _FEW)


def _knots(model: Model, market: Market) -> Array:
    return process_of(model, market).knots


def _steps(found: Attempt) -> float:
    """The count in time, or 0 for a solve that needs none."""
    return float(np.nan_to_num(found.estimate.grid[..., 1]).max())


def model_gradient(portfolio: Portfolio, model: Model, market: Market, moved: Sequence[bool]) -> list[Any]:
    """As `grad` of `price`, but only each trade's last solve is differentiated, and memory does not grow with them."""
    scenario, quantities = Scenario(model, market), np.asarray(portfolio.quantities)
    trades = Revaluation(portfolio.options, scenario, "standard", lambda _: None)
    valued = trades.value(scenario)
    for place, reason in trades.refusals.items():
        raise ValueError(f"Portfolio.options[{place}] cannot be priced. {reason}")
    sizes = np.abs(quantities)
    totals = quantities @ valued.prices[:, :1], sizes @ valued.errors[:, 0, :1], sizes @ valued.allowed[:, 0, :1]
    inputs: Any = portfolio, model, market
    report(Outcome(None, *totals), inputs)
    return trades.gradient(valued, scenario, moved, quantities)
