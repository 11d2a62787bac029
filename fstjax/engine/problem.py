"""One contract on its lattice: what every size of lattice shares, and the solve on one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.control import frozen
from ..contracts.base import Contract
from ..contracts.events import Touch
from ..contracts.lists import date_fillers
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.lattice import Lattice
from . import window
from .direct import DirectSum
from .estimate import Request
from .outline import Outline
from .plan import Plan
from .processes import Process
from .readoff import Readoff, Spot
from .rollback import Level, roll_back
from .rules import Rules
from .schedule import count_dates, cut, date_at
from .schemes import Scheme
from .waves import Waves
from .window import Interval

_MANY_DATES = 40


def control_of(contract: Contract, process: Process, market: Market) -> Struck | None:
    """Its control variate, if the direct sum can price that."""
    return contract.control_variate() if process.assets == 1 and not has_cash_dividends(market) else None


class Problem:
    """A contract, a process and a window, with all that has no array the size of the lattice.

    `points` may be traced, so that under `jit` this is compiled once for every size.
    """

    def __init__(
        self,
        outline: Outline,
        process: Process,
        market: Market,
        kind: type[Scheme],
        plan: Plan,
        points: Array | int,
        trusted: Interval,
        moves: Interval,
        request: Request,
    ) -> None:
        self.outline, self.process, self.market, self.kind, self.request = outline, process, market, kind, request
        imposed, self.horizon = kind.imposed(outline), window.horizon(outline.contract, process)
        touches = [event for event in outline.events if isinstance(event, Touch)]
        aligned = [touch for touch in touches if (plan.plain or touch in imposed) and process.assets == 1]
        barriers = list(aligned[0].barriers.values()) if aligned else []
        scale = jnp.asarray(request.coarsening) ** (1 / process.assets)
        self.placement = window.place(outline, process, market, plan, trusted, moves, barriers, points, scale)
        self.unimposed = [event for event in outline.continuous if event not in imposed]
        self.waves = Waves(process, self.horizon, self.placement[1] / scale)

        changes = process.knots if plan.orders or not process.commutes else jnp.zeros(0)
        knots = jnp.concatenate([changes, kind.rate_knots(process, plan, self.horizon, request.step_factor)])
        self.segments = cut(outline, market, process.today, plan.grading, knots)
        self.shares = frozen((self.segments.end - self.segments.start) / (self.horizon - process.today))
        self.last_date = date_at(outline, market, outline.contract.maturity)
        self.first_date = date_at(outline, market, process.today, first=True)

        self.control, self._summed = None, None
        if outline.rights and not (plan.plain or touches):
            self.control = control_of(outline.contract, process, market)
        if self.control is not None:
            self._summed = DirectSum(process, self.horizon, jnp.eye(process.states), skips=False)

    def known(self, spot: Spot) -> Float[Array, " states"]:
        """The part of the value that needs no lattice: the control variate's exact price, or 0."""
        if self.control is None or self._summed is None:
            return jnp.zeros(self.process.states)
        return self.control.european(self._summed, spot[0] * retained(self.market, self.outline.contract.maturity))

    def is_expired(self) -> Bool[Array, ""]:
        return self.outline.contract.maturity - self.process.today <= DATE_TOLERANCE


class Solver:
    """A problem on the first size of a plan."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan
        (origin, spacing, damping), process, request = problem.placement, problem.process, problem.request
        lattice = Lattice(origin, spacing, (plan.points,) * process.assets, damping)
        rules = Rules(problem.outline, lattice, problem.unimposed, bool(problem.market.dividends), plan.plain)
        stepped = process.on_grid(problem.horizon, plan.nodes(), request.coarsening) if plan.nodes() else process
        self.scheme = problem.kind(rules, stepped, plan, request.turned)

        wanted, self.unsettled = self.scheme.wanted_rounds(problem.waves, problem.horizon)
        usual = jnp.maximum(plan.care * wanted, plan.rounds) if plan.adapts else jnp.asarray(plan.rounds, float)
        rounds, self.room = self._share_out(usual), jnp.zeros(())
        if plan.adapts:
            usual = jnp.minimum(jnp.ceil(usual) * request.step_factor, plan.most_rounds)
            rounds = jnp.ceil(rounds * request.step_factor).clip(1, plan.most_rounds)
            self.room = plan.most_rounds / rounds.max()
            rounds = jnp.ceil(rounds / jnp.where(self.unsettled, request.coarsening, 1))
        self.rounds = jnp.where(problem.segments.real, rounds, 0).astype(int)
        steps = usual * (len(plan.grading) + 1) * plan.ratios[-1] * bool(plan.orders)
        self.grid = np.array([plan.points, 0, plan.nodes()]) + np.array([0, 1, 0]) * steps

    def _share_out(self, rounds: Array) -> Float[Array, " segments"]:
        """A segment that is part of a graded span takes part of its rounds: more than its share, if there are few."""
        plan, shares = self.plan, self.problem.shares
        if plan.plain or len(shares) == len(plan.grading) + 1:
            return jnp.full(len(shares), jnp.ceil(rounds))
        ends, middle = np.array([0, *plan.grading, 1]), jnp.cumsum(shares) - shares / 2
        part = shares / jnp.asarray(np.diff(ends))[(middle[:, None] > ends[1:-1]).sum(1)]
        segments = len(shares) - sum(map(date_fillers, self.problem.outline.dated.values()))
        many = (segments > _MANY_DATES) | (count_dates(self.problem.outline, self.problem.market) == 0)
        return jnp.ceil(rounds * jnp.where(many, part, jnp.sqrt(part)) - 1e-6).clip(1, plan.most_rounds)

    def coarseness(self) -> Float[Array, ""]:
        """See `Scheme.coarseness`."""
        problem, process = self.problem, self.problem.process
        shortest = jnp.where(problem.segments.real, problem.shares, jnp.inf).min()
        unknown = self.unsettled | problem.outline.is_foreign | bool(len(process.knots))  # the waves show only a mean
        share = self.scheme.coarseness(problem.waves, shortest)
        return jnp.where(unknown & (not process.has_variance), 1.0, share) * (not self.plan.plain)

    def __call__(self, observe: Callable[[Array], Any] | None = None) -> tuple[Readoff, Any]:
        """Roll back from the maturity to today. Also returns what `observe` makes of the gain from exercise."""
        problem, scheme = self.problem, self.scheme
        rows = scheme.rules.at_maturity(problem.last_date, problem.control is not None)
        rows = scheme.final(jnp.broadcast_to(rows, (scheme.process.states, *rows.shape)))
        size = problem.outline.layout.size
        control = None if problem.control is None else scheme.lattice.to_fourier(rows[:, size:])
        last = Level(scheme.pack(rows[:, :size]), control, scheme.first_gains())
        levels, seen = roll_back(scheme, last, problem.segments, self.rounds, observe)
        return Readoff(scheme, levels, problem.first_date), seen
