"""One solve of one contract, by the cheapest route that the contract allows."""

import dataclasses
import functools
import operator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import batch_marker, frozen, when
from ..contracts.base import Contract, Reduction, defines
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.elementary import clip_value
from ..processes import Process
from .accuracy import Accuracy, Grid, bound_of
from .direct import DirectSum
from .estimate import Estimate, Request
from .losses import with_losses
from .outline import Outline, events_of, outline, requirements
from .problem import Problem, control_of
from .readoff import at_expiry
from .returns import Returns
from .rollback import solve_problem
from .schemes import choose
from .sizing import window
from .sizing.ladder import for_returns
from .sizing.plan import MOST_VARIANCES, Candidates, Plan
from .sizing.window import Interval
from .zoom import refinement_near

_ROUNDING = 1e-11  # of a value, which for a far strike can be more than the bound


def summed_payoff(contract: Contract, process: Process, market: Market, accuracy: Accuracy) -> Struck | None:
    """The payoff, if the contract is no more than its control variate, and so needs no lattice."""
    on_lattice = isinstance(accuracy, Grid) and accuracy._needs_lattice
    return None if on_lattice or events_of(contract) else control_of(contract, process, market)


def in_units(contract: Contract, process: Process, market: Market) -> tuple[Contract, ArrayLike]:
    """The contract as the lattice sees it, and the unit of its spots and values."""
    return (scales(process, market) and contract.in_units()) or (contract, 1.0)


def scales(process: Process, market: Market) -> bool:
    """Whether the law of one asset's later returns is the same at every spot."""
    return process.assets == 1 and not process.is_mapped and not has_cash_dividends(market)


def for_process(contract: Contract, process: Process, market: Market) -> Contract:
    """An equal contract whose rules suit the process. A rule that reads may rest on scaling, unless it says not."""
    if not process.is_mapped:
        return contract
    if defines(contract, "without_scaling") and (unscaled := contract.without_scaling()) is not None:
        return unscaled
    own, name = contract.for_market(market), type(contract).__name__
    if not is_reducible(own) and any(traits.reads for traits in outline(own, process.assets).events.values()):
        raise ValueError(
            f"{name} uses at.read, so it may rest on values that scale with the spot, and under this model they do "
            "not. Give it a method without_scaling, as fstjax.Contract describes, or use simulate."
        )
    return contract


def is_reducible(contract: Contract) -> bool:
    return type(contract).reduced is not Contract.reduced


def reduction_of(
    contract: Contract, process: Process, market: Market, plan: Plan, coarsening: ArrayLike
) -> tuple[Reduction | None, bool]:
    """With `known` in each of today's states; and whether that came from a grid in a variance."""
    stepped = process.on_grid(window.horizon(contract, process), plan.nodes(), coarsening)
    returns = Returns(plan.points, coarsening, plan.bound, process, stepped, market)
    if (reduction := contract.reduced(market.spot, returns)) is None:
        return None, False
    if not reduction.any_market and process.is_mapped:
        raise ValueError(
            f"{type(contract).__name__} is priced from returns that do not depend on the spot, and under this model "
            "they do. Use simulate, or --simulate with the command."
        )
    if not reduction.any_market and not scales(process, market):
        raise ValueError(
            f"{type(contract).__name__} is priced from the returns of one asset, so several assets and cash dividends "
            "are not supported. Give dividends as ProportionalDividend or as a dividend_yield, or use simulate."
        )
    known = stepped.seen(jnp.broadcast_to(reduction.known, stepped.states))
    return dataclasses.replace(reduction, known=known, gridded=reduction.gridded or returns._gridded), returns._rolled


def outlined(contract: Contract, process: Process, market: Market) -> tuple[Outline, Process]:
    """The contract's outline, and the process with any losses that the contract waits for."""
    trigger = contract._loss_trigger()
    return outline(contract, process.assets), process if trigger is None else with_losses(process, trigger)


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
    held: list[tuple[Candidates, bool]] = dataclasses.field(default_factory=list)
    """The plans of the solves so far, and for each whether it could take more steps or leave a spot to another."""

    @property
    def spot(self) -> Float[Array, " assets"]:
        return self.market.spot.reshape(-1)

    def __call__(self, contract: Contract) -> Estimate:
        """Today's value, averaged over today's state."""
        return self._for_market(for_process(contract, self.process, self.market))

    def _for_market(self, contract: Contract) -> Estimate:
        own = contract.for_market(self.market)
        found = own._substitute(self.market)
        estimate = self._by_own_rules(own) if found is None else self._or_substitute(own, *found)
        sound = functools.reduce(operator.and_, (holds for _, holds in requirements(contract)))
        return estimate._replace(value=estimate.value * jnp.where(sound, 1.0, jnp.nan))

    def _or_substitute(self, contract: Contract, applies: Array, other: Contract) -> Estimate:
        """Each is solved only if some spot needs it. The substitute is held to no tighter a bound than the contract."""
        blank = self._exact(contract, jnp.zeros(()), 0.0, bound_of(self.accuracy, contract.error_bound()))
        estimate = when(
            applies, lambda: self._for_market(other), when(~applies, lambda: self._by_own_rules(contract), blank)
        )
        return estimate._replace(allowed=frozen(jnp.maximum(estimate.allowed, blank.allowed)))

    def _by_own_rules(self, contract: Contract) -> Estimate:
        if is_reducible(contract) and (estimate := self._reduced(contract)) is not None:
            return estimate
        payoff = summed_payoff(contract, self.process, self.market, self.accuracy)
        return self._on_lattice(contract) if payoff is None else self._summed(contract, payoff)

    def _reduced(self, contract: Contract) -> Estimate | None:
        candidates = Candidates(for_returns(contract, self.process, self.accuracy, self.order), self.level)
        plan = candidates.plans[0]
        reduction, rolled = reduction_of(contract, self.process, self.market, plan, self.request.coarsening)
        if reduction is None:
            return None
        if rolled and plan.variances is None and reduction.contract is None and not reduction.gridded:
            # With no lattice they cost little, and moments reach further into the variance's tail than options do.
            plan = dataclasses.replace(plan, variances=MOST_VARIANCES)
            reduction = reduction_of(contract, self.process, self.market, plan, self.request.coarsening)[0] or reduction
        elif rolled or reduction.gridded:
            self.held.append((candidates, True))
            if len(candidates.plans) > 1:  # only tracing a reduction shows that it depends on the size
                return candidates.run(lambda level: dataclasses.replace(self, level=level)._reduced(contract))
        gridded = rolled or reduction.gridded
        # An error of order h^2 is a third of the change on a coarser grid. With no diffusion it can be erratic.
        share = 2.5 if self.process.has_variance else 0.5 if self.process.smooth else 3.0
        estimate = self._exact(contract, jnp.zeros(()), gridded * share, plan.bound)
        if gridded:
            estimate = estimate._replace(grid=jnp.array([plan.points, 0, plan.nodes()], float))
        if reduction.contract is not None:
            market = eqx.tree_at(lambda market: market.spot, self.market, self.market.spot / reduction.unit)
            part = dataclasses.replace(self, market=market)._for_market(reduction.contract)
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
        scale = contract.error_scale(self.spot[0])
        return Estimate.exact(value, bound * (self.spot[0] if scale is None else scale), coarseness, self.pending)

    def _summed(self, contract: Contract, payoff: Struck) -> Estimate:
        process, expired = self.process, contract.maturity - self.process.today <= DATE_TOLERANCE
        time = window.horizon(contract, process)
        summed = DirectSum(process, time, process.initial[None], self.request.coarsening)
        value = payoff.european(summed, self.market.spot * retained(self.market, contract.maturity))[0]
        lost = process.cut_off(time)  # NaN if the transform fails everywhere
        value = jnp.where(expired, payoff.value(self.spot), value + 0 * lost)
        estimate = self._exact(contract, value, summed.is_coarse(), bound_of(self.accuracy, contract.error_bound()))
        return estimate._replace(in_time=jnp.where(expired, 0.0, lost * frozen(self.spot[0])))

    def _on_lattice(self, contract: Contract) -> Estimate:
        """The stages in turn: plan the problem, solve it, and read the value off at the spot."""
        scaled, unit = in_units(contract, self.process, self.market)
        found, process = outlined(scaled, self.process, self.market)
        kind, plan = choose(found, process, self.market, self.accuracy, self.order)
        self.held.append((candidates := Candidates(plan, self.level), process.assets == 1))
        served, trusted, moves = self._window(found, process, plan, frozen(spot := self.spot / unit))
        spot = jnp.where(served, spot, jnp.exp(trusted.mean(1)))  # a spot that is not served must still be finite
        problem = Problem(kind.planner(found, process, self.market), candidates, trusted, moves, self.request)

        readoff = solve_problem(kind, problem)

        readings = readoff.today(spot, problem.known(spot))
        if candidates.zoomed:
            logs, marker = frozen(jnp.log(spot[0])), batch_marker((scaled, process, self.market.dividends))
            readings += refinement_near(kind, problem, window.hull(logs, served, marker).mean(), spot)
        value, lower_in_time, lower_in_space = (readings * process.initial).sum(1)
        in_time, in_space = (value - lower_in_time) * problem.outlook.safety_factor, value - lower_in_space
        in_space += frozen(jnp.copysign((readoff.unseen_error(spot) * process.initial).sum(), in_space))
        size = unit * readoff.size(spot) if (scale := contract.error_scale(self.spot[0])) is None else scale
        if process.is_mapped:
            lost = process.cut_off(problem.horizon)  # NaN if it gives no price
            value, in_time = value + 0 * lost * value, in_time + jnp.copysign(lost, in_time) * frozen(size)
        running, terms = ~problem.is_expired(), found if scaled is contract else outline(contract, process.assets)
        value = jnp.where(running, unit * value, at_expiry(terms, self.market, self.spot))
        allowed = (jnp.inf if plan.plain else plan.bound) * size
        return Estimate(
            value,
            jnp.where(running, unit * in_time, 0.0),
            jnp.where(running, unit * in_space, 0.0),
            frozen(jnp.maximum(allowed, _ROUNDING * jnp.abs(value) + 1e-300)),
            jnp.where(running, problem.coarseness(), 0.0),
            problem.headroom,
            served,
            readoff.needs_far_edge(spot),
            problem.grid,
        )

    def _window(self, found: Outline, process: Process, plan: Plan, spot: Array) -> tuple[Array, Interval, Interval]:
        """Whether the solve serves this spot, the log-spots that it serves, and how far paths go from them."""
        logs, maturity = jnp.log(spot), window.horizon(found.contract, process)
        pivot = frozen(found.contract.pivot_spot())
        tolerance = jnp.asarray(window.TAIL_SHARE[process.assets > 1] * plan.bound)
        if process.assets > 1 or process.is_mapped:
            moves = window.reach(process, maturity, window.growth(found, spot), tolerance)
            return self.pending, jnp.stack([logs, logs], axis=1), moves
        if plan.orders and control_of(found.contract, process, self.market) is not None:
            # The control variate's tails are cut off alike, which leaves an error that is small beside the premium.
            tolerance *= jnp.clip(1000 * frozen(process.carry.most(process.today, maturity)), 1, 10)
        # Spots share a solve along every `vmap` in which nothing else varies.
        marker = batch_marker((found.contract, process, self.market.dividends))
        origin = 0.0 if pivot is None else jnp.log(pivot)
        centre = window.hull(logs[0], jnp.isfinite(logs[0]), marker).mean() if pivot is None else origin
        moves = window.reach(process, maturity, window.growth(found, jnp.exp(centre)[None]), tolerance)
        position, scope = logs[0] - origin, self.request.scope
        served, trusted = window.served(position, self.pending, marker, moves, scope, plan.sliding)
        return served, origin + trusted, moves
