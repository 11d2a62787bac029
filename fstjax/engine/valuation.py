"""One solve of one contract, by the cheapest route that the contract allows."""

import dataclasses
import functools
import operator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..contracts.base import Contract, Reduction
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.control import frozen, witness_of
from ..numerics.elementary import clip_value
from . import window
from .accuracy import Accuracy, Grid, bound_of
from .direct import DirectSum
from .estimate import Estimate, Request
from .outline import Outline, events_of, outline, requirements
from .plan import Mode, Plan
from .problem import Problem, control_of
from .processes import Process
from .readoff import at_expiry
from .returns import Returns
from .sizing import choose, for_returns
from .window import Interval

_ROUNDING = 1e-11  # of a value, which for a far strike can be more than the bound


def summed_payoff(contract: Contract, process: Process, market: Market, accuracy: Accuracy) -> Struck | None:
    """The payoff, if the contract is no more than its control variate, and so needs no lattice."""
    return None if isinstance(accuracy, Grid) or events_of(contract) else control_of(contract, process, market)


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
    """One attempt, on the `rung`th size of lattice. `refinement` decides whether another follows."""

    process: Process
    market: Market
    accuracy: Accuracy
    rung: int
    request: Request
    pending: Array
    """Whether this spot still needs a price."""
    mode: Mode
    greeks: bool = False
    rungs: int = 1
    """How many sizes there are, of the solves so far."""
    adapts: bool = False
    """Whether any of those could take more steps, or leave a spot to another."""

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

    def _reduced(self, contract: Contract) -> Estimate | None:
        plan = for_returns(contract, self.process, self.accuracy, self.greeks)
        reduction, gridded = reduction_of(
            contract, self.process, self.market, plan.at(self.rung), self.request.coarsening
        )
        if reduction is None:
            return None
        # An error of order h^2 is a third of the change on a coarser grid. With no diffusion it can be erratic.
        share = 1.0 if self.process.has_variance else 0.5 if self.process.smooth else 3.0
        estimate = self._exact(contract, jnp.zeros(()), gridded * share, plan.bound)
        self.rungs, self.adapts = max(self.rungs, len(plan.sizes) * gridded), self.adapts or gridded
        if reduction.contract is not None:
            market = eqx.tree_at(lambda market: market.spot, self.market, self.market.spot / reduction.unit)
            inner = dataclasses.replace(self, market=market)
            part, factor = inner(reduction.contract), reduction.quantity * reduction.unit
            self.rungs, self.adapts = inner.rungs, inner.adapts
            estimate = part._replace(
                **{name: factor * getattr(part, name) for name in ("value", "in_time", "in_space")},
                allowed=jnp.where(jnp.isinf(part.allowed), jnp.inf, estimate.allowed),
                coarseness=jnp.maximum(part.coarseness, estimate.coarseness),
            )
        value, least = estimate.value + self.process.initial @ reduction.known, contract._least_value()
        allowed = frozen(jnp.maximum(estimate.allowed, _ROUNDING * jnp.abs(estimate.value)))
        return estimate._replace(value=value if least is None else clip_value(value, least), allowed=allowed)

    def _exact(self, contract: Contract, value: Array, coarseness: ArrayLike, bound: float) -> Estimate:
        """A value that only a coarser solve can check."""
        scale = contract.error_scale(self.spot[0])
        allowed, zero = jnp.asarray(bound * (self.spot[0] if scale is None else scale)), jnp.zeros(())
        return Estimate(
            value, zero, zero, allowed, jnp.asarray(coarseness, float), zero, self.pending, jnp.array(False)
        )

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
        kind, plan = choose(found, process, self.market, self.accuracy, self.greeks, self.mode)
        self.rungs, self.adapts = max(self.rungs, len(plan.sizes)), self.adapts or process.assets == 1
        plan, spot = plan.at(self.rung), self.spot / unit

        served, trusted, moves = self._window(found, process, plan, frozen(spot))
        spot = jnp.where(served, spot, jnp.exp(trusted.mean(1)))  # a spot that is not served must still be finite
        problem = Problem(found, process, self.market, kind, plan, trusted, moves, self.request)
        scheme, readoff, running = problem.scheme, problem.solve()[0], ~problem.is_expired()
        readings = unit * (readoff.today(spot, problem.known(spot)) * process.initial).sum(1)
        terms = found if scaled is contract else outline(contract, process.assets)
        value, *rough = jnp.where(running, readings, at_expiry(terms, self.market, self.spot))

        in_time, in_space = (value - rough[0]) * scheme.safety_factor(problem.waves), value - rough[1]
        unseen = (scheme.space_error(readoff, spot, problem.waves, problem.rounds.max()) * process.initial).sum()
        in_space += frozen(jnp.copysign(unit * unseen * running, in_space))
        scale = contract.error_scale(self.spot[0])
        allowed = (jnp.inf if plan.plain else plan.bound) * (unit * readoff.size(spot) if scale is None else scale)
        allowed = frozen(jnp.maximum(allowed, _ROUNDING * jnp.abs(value) + 1e-300))
        coarseness, turns = jnp.where(running, problem.coarseness(), 0.0), scheme.turns(readoff, spot)
        return Estimate(value, in_time, in_space, allowed, coarseness, problem.room, served, turns)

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
        served, trusted = window.served(logs[0] - origin, self.pending, witness, moves, self.request.scope)
        return served, origin + trusted, moves
