"""One solve of one contract, by the cheapest route that the contract allows."""

import dataclasses
import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..contracts.base import Contract
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.control import frozen, witness_of
from . import window
from .accuracy import Accuracy, Grid, bound_of
from .direct import DirectSum
from .estimate import Estimate, Request
from .outline import Outline, events_of, outline, requirements
from .problem import Problem, control_of
from .processes import Process
from .sizing import choose


def summed_payoff(contract: Contract, process: Process, market: Market, accuracy: Accuracy) -> Struck | None:
    """The payoff, if the contract is no more than its control variate, and so needs no lattice."""
    return None if isinstance(accuracy, Grid) or events_of(contract) else control_of(contract, process, market)


def in_units(contract: Contract, process: Process, market: Market) -> tuple[Contract, ArrayLike]:
    """The contract as the lattice sees it, and the unit of its spots and values."""
    scaled = None if process.assets > 1 or has_cash_dividends(market) else contract.in_units()
    return scaled or (contract, 1.0)


def outlined(contract: Contract, process: Process, market: Market) -> tuple[Outline, Process]:
    found, process = outline(contract, process.assets), contract._process(process)
    if not process.steps_in_time and (found.events or has_cash_dividends(market)):
        raise ValueError(
            f"{type(process.model).__name__} supports only European options with no cash dividends. "
            "For other contracts use a Lévy or RegimeSwitching model."
        )
    return found, process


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
        payoff = summed_payoff(contract, self.process, self.market, self.accuracy)
        return self._on_lattice(contract) if payoff is None else self._summed(contract, payoff)

    def _summed(self, contract: Contract, payoff: Struck) -> Estimate:
        process, expired = self.process, contract.maturity - self.process.today <= DATE_TOLERANCE
        time = jnp.where(expired, process.today + 1.0, contract.maturity)
        summed = DirectSum(process, time, process.initial[None], self.request.coarsening)
        value = payoff.european(summed, self.market.spot * retained(self.market, contract.maturity))[0]
        bound = bound_of(self.accuracy, contract.error_bound())
        scale, zero = contract.error_scale(self.spot[0]), jnp.zeros(())
        allowed = jnp.asarray(bound * (self.spot[0] if scale is None else scale))
        value = jnp.where(expired, payoff.value(self.spot), value)
        return Estimate(
            value, zero, zero, allowed, summed.is_coarse(), jnp.array(False), self.pending, jnp.array(False)
        )

    def _on_lattice(self, contract: Contract) -> Estimate:
        scaled, unit = in_units(contract, self.process, self.market)
        (found, process), market, spot = outlined(scaled, self.process, self.market), self.market, self.spot / unit
        kind, plan = choose(found, process, market, self.accuracy, self.greeks)
        self.rungs, self.adapts = max(self.rungs, len(plan.sizes)), self.adapts or process.assets == 1
        plan = plan.at(self.rung)

        logs, served = jnp.log(frozen(spot)), self.pending
        tolerance, maturity = window.TAIL_SHARE[process.assets > 1] * plan.bound, window.horizon(found, process)
        if plan.orders and control_of(scaled, process, market) is not None:
            tolerance *= 10  # the control variate's tails are cut off alike
        if process.assets > 1:
            moves, trusted = (
                window.reach(process, maturity, window.growth(found, spot), tolerance),
                logs[:, None] * jnp.ones(2),
            )
        else:
            # Spots share a solve along every `vmap` in which nothing else varies.
            witness, pivot = witness_of((scaled, process, market.dividends)), frozen(scaled.pivot_spot())
            centre = (
                jnp.log(pivot) if pivot is not None else window.hull(logs[0], jnp.isfinite(logs[0]), witness).mean()
            )
            moves = window.reach(process, maturity, window.growth(found, jnp.exp(centre)[None]), tolerance)
            origin = centre if pivot is not None else 0.0
            served, trusted = window.served(logs[0] - origin, served, witness, moves, jnp.asarray(self.request.scope))
            trusted += origin
            # A spot that is not served is read where the lattice is sound.
            spot = jnp.where(served, spot, jnp.exp(trusted.mean(1)))
        problem = Problem(found, process, market, kind, plan, trusted, moves, self.request)
        readoff, scale = problem.solve()[0], contract.error_scale(self.spot[0])
        value, rough_in_time, rough_in_space = unit * (readoff.today(spot, problem.known(spot)) * process.initial).sum(
            1
        )
        allowed = (jnp.inf if plan.plain else plan.bound) * (
            unit * frozen(readoff.size(spot)) if scale is None else scale
        )
        allowed = jnp.maximum(allowed, 1e-11 * jnp.abs(frozen(value)) + 1e-300)
        in_time = (value - rough_in_time) * problem.scheme.safety_factor(problem.waves)
        coarse = problem.is_coarse() & ~problem.is_expired()
        return Estimate(
            value,
            in_time,
            value - rough_in_space,
            allowed,
            coarse,
            problem.has_room,
            served,
            problem.scheme.turns(readoff, spot),
        )
