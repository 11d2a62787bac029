"""One solve of one contract, by the cheapest route that the contract allows."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen, varied, witness_of
from ..contracts.base import Contract, Reduction
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.elementary import clip_value
from . import window
from .accuracy import Accuracy, Grid, bound_of
from .direct import DirectSum
from .estimate import Estimate, Request
from .outline import Outline, events_of, outline, requirements
from .plan import STAGED_SIZES, Plan
from .problem import Problem, Solver, control_of
from .processes import Process
from .readoff import at_expiry
from .returns import Returns
from .sizing import choose, for_returns
from .window import Interval

_ROUNDING = 1e-11  # of a value, which for a far strike can be more than the bound


def summed_payoff(contract: Contract, process: Process, market: Market, accuracy: Accuracy) -> Struck | None:
    """The payoff, if the contract is no more than its control variate, and so needs no lattice."""
    on_lattice = isinstance(accuracy, Grid) and accuracy != Grid(sliding=True)
    return None if on_lattice or events_of(contract) else control_of(contract, process, market)


def in_units(contract: Contract, process: Process, market: Market) -> tuple[Contract, ArrayLike]:
    """The contract as the lattice sees it, and the unit of its spots and values."""
    scaled = None if process.assets > 1 or has_cash_dividends(market) else contract.in_units()
    return scaled or (contract, 1.0)


def is_reducible(contract: Contract) -> bool:
    return type(contract).reduced is not Contract.reduced


def reduction_of(
    contract: Contract, process: Process, market: Market, plan: Plan, coarsening: ArrayLike
) -> tuple[Reduction | None, bool]:
    """With `known` in each of today's states; and whether that came from a grid."""
    stepped = process.on_grid(window.horizon(contract, process), plan.nodes(), coarsening)
    returns = Returns(plan.points, coarsening, plan.bound, process, stepped, market)
    if (reduction := contract.reduced(market.spot, returns)) is None:
        return None, False
    if process.assets > 1 or has_cash_dividends(market):
        raise ValueError(
            f"{type(contract).__name__} is priced from the returns of one asset, so several assets and cash dividends "
            "are not supported. Give dividends as ProportionalDividend, or as a dividend_yield."
        )
    known = stepped.seen(jnp.broadcast_to(reduction.known, stepped.states))
    return dataclasses.replace(reduction, known=known), returns._gridded


def outlined(contract: Contract, process: Process, market: Market) -> tuple[Outline, Process]:
    return outline(contract, process.assets), contract._process(process)


@dataclasses.dataclass
class Pricer:
    """One attempt at a price. `refinement` decides whether another follows."""

    process: Process
    market: Market
    accuracy: Accuracy
    level: Array | int
    """The refinement level, which is the place of the lattice's size in its plan. Under `jit` it is an array."""
    request: Request
    pending: Array
    """Whether this spot still needs a price."""
    order: int = 0
    """The highest derivative that the lattice must be fine enough for, if it is for `greeks`."""
    plans: list[tuple[Plan, bool]] = dataclasses.field(default_factory=list)
    """Those of the solves so far, and for each whether it could take more steps or leave a spot to another."""

    @property
    def spot(self) -> Float[Array, " assets"]:
        return self.market.spot.reshape(-1)

    def __call__(self, contract: Contract) -> Estimate:
        """Today's value, averaged over today's state."""
        estimate = contract.for_market(self.market)._estimate(self)
        sound = functools.reduce(operator.and_, (holds for _, holds in requirements(contract)))
        return estimate._replace(value=estimate.value * jnp.where(sound, 1.0, jnp.nan))

    def solve(self, contract: Contract) -> Estimate:
        """As the contract's own rules have it."""
        if is_reducible(contract) and (estimate := self._reduced(contract)) is not None:
            return estimate
        payoff = summed_payoff(contract, self.process, self.market, self.accuracy)
        return self._on_lattice(contract) if payoff is None else self._summed(contract, payoff)

    def _on_each_size(self, plan: Plan, work: Callable[[int], Any]) -> Any:
        """`work` at this attempt's level. A program for `jit` holds several levels of `plan`, and runs one."""
        count = min(len(plan.sizes), STAGED_SIZES)
        if isinstance(self.level, int) or count == 1:
            return work(self.level if isinstance(self.level, int) else 0)
        # With no checkpoint, reverse mode would fill the memory of every size, whichever of them ran.
        return jax.lax.switch(self.level, [jax.checkpoint(lambda k=k: varied(work(k))) for k in range(count)])

    def _reduced(self, contract: Contract) -> Estimate | None:
        plan = for_returns(contract, self.process, self.accuracy, self.order)
        first = plan.at(self.level) if isinstance(self.level, int) else plan
        reduction, gridded = reduction_of(contract, self.process, self.market, first, self.request.coarsening)
        if gridded and not isinstance(self.level, int):
            return self._on_each_size(plan, lambda level: dataclasses.replace(self, level=level)._reduced(contract))
        if reduction is None:
            return None
        # An error of order h^2 is a third of the change on a coarser grid. With no diffusion it can be erratic.
        share = 1.0 if self.process.has_variance else 0.5 if self.process.smooth else 3.0
        estimate = self._exact(contract, jnp.zeros(()), gridded * share, plan.bound)
        if gridded:
            self.plans.append((plan, True))
            estimate = estimate._replace(grid=jnp.array([first.points, 0, first.nodes()], float))
        if reduction.contract is not None:
            market = eqx.tree_at(lambda market: market.spot, self.market, self.market.spot / reduction.unit)
            part = dataclasses.replace(self, market=market)(reduction.contract)
            factor = reduction.quantity * reduction.unit
            estimate = part._replace(
                **{name: factor * getattr(part, name) for name in ("value", "in_time", "in_space")},
                allowed=jnp.where(jnp.isinf(part.allowed), jnp.inf, estimate.allowed),
                coarseness=jnp.maximum(part.coarseness, estimate.coarseness),
                grid=jnp.maximum(part.grid, estimate.grid),
            )
        value, least = estimate.value + self.process.initial @ reduction.known, contract._least_value()
        allowed = frozen(jnp.maximum(estimate.allowed, _ROUNDING * jnp.abs(estimate.value)))
        return estimate._replace(value=value if least is None else clip_value(value, least), allowed=allowed)

    def _exact(self, contract: Contract, value: Array, coarseness: ArrayLike, bound: float) -> Estimate:
        """A value that only a coarser solve can check."""
        scale = contract.error_scale(self.spot[0])
        allowed, zero = jnp.asarray(bound * (self.spot[0] if scale is None else scale)), jnp.zeros(())
        coarseness = jnp.asarray(coarseness, float)
        return Estimate(value, zero, zero, allowed, coarseness, zero, self.pending, jnp.array(False), jnp.zeros(3))

    def _summed(self, contract: Contract, payoff: Struck) -> Estimate:
        process, expired = self.process, contract.maturity - self.process.today <= DATE_TOLERANCE
        time = jnp.where(expired, process.today + 1.0, contract.maturity)
        summed = DirectSum(process, time, process.initial[None], self.request.coarsening)
        value = payoff.european(summed, self.market.spot * retained(self.market, contract.maturity))[0]
        value, bound = (
            jnp.where(expired, payoff.value(self.spot), value),
            bound_of(self.accuracy, contract.error_bound()),
        )
        return self._exact(contract, value, summed.is_coarse(), bound)

    def _on_lattice(self, contract: Contract) -> Estimate:
        scaled, unit = in_units(contract, self.process, self.market)
        found, process = outlined(scaled, self.process, self.market)
        kind, plan = choose(found, process, self.market, self.accuracy, self.order)
        self.plans.append((plan, process.assets == 1))
        served, trusted, moves = self._window(found, process, plan, frozen(spot := self.spot / unit))
        spot = jnp.where(served, spot, jnp.exp(trusted.mean(1)))  # a spot that is not served must still be finite
        sizes = plan.sizes if isinstance(self.level, int) else jnp.asarray(plan.sizes[:STAGED_SIZES])
        last = len(sizes) - 1
        points = sizes[min(self.level, last) if isinstance(self.level, int) else jnp.minimum(self.level, last)]
        problem = Problem(found, process, self.market, kind, plan, points, trusted, moves, self.request)
        known, scale = problem.known(spot), contract.error_scale(self.spot[0])

        def solved(level: int) -> Estimate:
            """In units, and with the scale of the error in place of what is allowed."""
            solver = Solver(problem, plan.at(level))
            scheme, readoff = solver.scheme, solver()[0]
            value, *rough = (readoff.today(spot, known) * process.initial).sum(1)
            in_time, in_space = (value - rough[0]) * scheme.safety_factor(problem.waves), value - rough[1]
            unseen = (scheme.space_error(readoff, spot, problem.waves, solver.rounds.max()) * process.initial).sum()
            in_space += frozen(jnp.copysign(unseen, in_space))
            size = readoff.size(spot) if scale is None else jnp.ones(())
            turns = jnp.array(False) if readoff.boundary is None else readoff.boundary.needs_turning(spot)
            return Estimate(
                value, in_time, in_space, size, solver.coarseness(), solver.room, served, turns, solver.grid
            )

        estimate, running = self._on_each_size(plan, solved), ~problem.is_expired()
        terms = found if scaled is contract else outline(contract, process.assets)
        value = jnp.where(running, unit * estimate.value, at_expiry(terms, self.market, self.spot))
        allowed = (jnp.inf if plan.plain else plan.bound) * (unit * estimate.allowed if scale is None else scale)
        return estimate._replace(
            value=value,
            in_time=jnp.where(running, unit * estimate.in_time, 0.0),
            in_space=jnp.where(running, unit * estimate.in_space, 0.0),
            allowed=frozen(jnp.maximum(allowed, _ROUNDING * jnp.abs(value) + 1e-300)),
            coarseness=jnp.where(running, estimate.coarseness, 0.0),
        )

    def _window(self, found: Outline, process: Process, plan: Plan, spot: Array) -> tuple[Array, Interval, Interval]:
        """Whether the solve serves this spot, the log-spots that it serves, and how far paths go from them."""
        logs, maturity, pivot = (
            jnp.log(spot),
            window.horizon(found.contract, process),
            frozen(found.contract.pivot_spot()),
        )
        tolerance = jnp.asarray(window.TAIL_SHARE[process.assets > 1] * plan.bound)
        if process.assets > 1:
            moves = window.reach(process, maturity, window.growth(found, spot), tolerance)
            return self.pending, jnp.stack([logs, logs], axis=1), moves
        if plan.orders and control_of(found.contract, process, self.market) is not None:
            # The control variate's tails are cut off alike, which leaves an error that is small beside the premium.
            tolerance *= jnp.clip(1000 * frozen(process.carry.most(process.today, maturity)), 1, 10)
        # Spots share a solve along every `vmap` in which nothing else varies.
        witness = witness_of((found.contract, process, self.market.dividends))
        origin = 0.0 if pivot is None else jnp.log(pivot)
        centre = window.hull(logs[0], jnp.isfinite(logs[0]), witness).mean() if pivot is None else origin
        moves = window.reach(process, maturity, window.growth(found, jnp.exp(centre)[None]), tolerance)
        position, scope = logs[0] - origin, self.request.scope
        served, trusted = window.served(position, self.pending, witness, moves, scope, plan.sliding)
        return served, origin + trusted, moves
