"""One contract on its lattice: the three parts put together."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..contracts.base import Contract
from ..contracts.events import Touch
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.control import frozen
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
    def __init__(
        self,
        outline: Outline,
        process: Process,
        market: Market,
        kind: type[Scheme],
        plan: Plan,
        trusted: Interval,
        moves: Interval,
        request: Request,
    ) -> None:
        self.outline, self.process, self.market, self.plan = outline, process, market, plan
        imposed, maturity = kind.imposed(outline), window.horizon(outline.contract, process)
        touches = [event for event in outline.events if isinstance(event, Touch)]
        aligned = [touch for touch in touches if (plan.plain or touch in imposed) and process.assets == 1]
        barriers = list(aligned[0].barriers.values()) if aligned else []
        scale = jnp.asarray(request.coarsening) ** (1 / process.assets)
        lattice = window.place(outline, market, plan, trusted, moves, barriers, scale)
        unimposed = [event for event in outline.continuous if event not in imposed]
        rules = Rules(outline, lattice, unimposed, bool(market.dividends), plan.plain)
        stepped = process.on_grid(maturity, plan.nodes(), request.coarsening) if plan.nodes() else process
        self.scheme = kind(rules, stepped, plan, request.turned)
        self.waves = Waves(process, maturity, lattice.spacing / scale)

        changes = process.knots if plan.orders or not process.commutes else jnp.zeros(0)
        knots = jnp.concatenate([changes, self.scheme.rate_knots(maturity, request.step_factor)])
        self.segments = cut(outline, market, process.today, plan.grading, knots)
        self.shares = frozen((self.segments.end - self.segments.start) / (maturity - process.today))
        wanted, self.unsettled = self.scheme.wanted_rounds(self.waves, maturity)
        rounds = self._share_out(jnp.maximum(plan.care * wanted, plan.rounds) if plan.adapts else plan.rounds)
        self.room = jnp.zeros(())
        if plan.adapts:
            rounds = jnp.ceil(rounds * request.step_factor).clip(1, plan.most_rounds)
            self.room = plan.most_rounds / rounds.max()
            rounds = jnp.ceil(rounds / jnp.where(self.unsettled, request.coarsening, 1))
        self.rounds = jnp.where(self.segments.real, rounds, 0).astype(int)

        self.control, self._summed = None, None
        if outline.rights and not (plan.plain or touches):
            self.control = control_of(outline.contract, process, market)
        if self.control is not None:
            self._summed = DirectSum(process, maturity, jnp.eye(process.states), skips=False)

    def _share_out(self, rounds: ArrayLike) -> Float[Array, " segments"]:
        """A segment that is part of a graded span takes part of its rounds: more than its share, if there are few."""
        if self.plan.plain or len(self.shares) == len(self.plan.grading) + 1:
            return jnp.ceil(jnp.full(len(self.shares), rounds, float))
        ends = np.array([0, *self.plan.grading, 1])
        middle = jnp.cumsum(self.shares) - self.shares / 2
        part = self.shares / jnp.asarray(np.diff(ends))[(middle[:, None] > ends[1:-1]).sum(1)]
        many = len(self.shares) > _MANY_DATES or count_dates(self.outline, self.market) == 0
        return jnp.ceil(rounds * (part if many else jnp.sqrt(part)) - 1e-6).clip(1, self.plan.most_rounds)

    def coarseness(self) -> Float[Array, ""]:
        """See `Scheme.coarseness`."""
        shortest = jnp.where(self.segments.real, self.shares, jnp.inf).min()
        unknown = self.unsettled | self.outline.is_foreign | bool(len(self.process.knots))  # the waves show only a mean
        share = self.scheme.coarseness(self.waves, shortest)
        return jnp.where(unknown & (not self.process.has_variance), 1.0, share) * (not self.plan.plain)

    def known(self, spot: Spot) -> Float[Array, " states"]:
        """The part of the value that needs no lattice."""
        if self.control is None or self._summed is None:
            return jnp.zeros(self.process.states)
        return self.control.european(self._summed, spot[0] * retained(self.market, self.outline.contract.maturity))

    def solve(self, observe: Callable[[Array], Any] | None = None) -> tuple[Readoff, Any]:
        scheme, final = self.scheme, date_at(self.outline, self.market, self.outline.contract.maturity)
        rows = scheme.rules.at_maturity(final, self.control is not None)
        rows, size = jnp.broadcast_to(rows, (scheme.process.states, *rows.shape)), self.outline.layout.size
        control = None if self.control is None else scheme.lattice.to_fourier(rows[:, size:])
        last = Level(scheme.pack(rows[:, :size]), control, scheme.first_gains())
        levels, seen = roll_back(scheme, last, self.segments, self.rounds, observe)
        return Readoff(scheme, levels, date_at(self.outline, self.market, self.process.today, first=True)), seen

    def is_expired(self) -> Bool[Array, ""]:
        return self.outline.contract.maturity - self.process.today <= DATE_TOLERANCE
