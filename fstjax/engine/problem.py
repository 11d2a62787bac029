"""The first stage of a solve: where the lattice lies, where time is cut, and how many steps cross each segment."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.control import frozen
from ..contracts.base import Contract
from ..contracts.events import Touch
from ..contracts.lists import date_fillers
from ..contracts.payoffs import Struck
from ..market import DATE_TOLERANCE, Market, has_cash_dividends, retained
from ..numerics.elementary import once
from ..numerics.lattice import Axes
from ..processes import Process
from .direct import DirectSum
from .estimate import Request
from .schedule import cut, date_at
from .sizing import window
from .sizing.plan import Candidates
from .sizing.planners import Planner
from .sizing.waves import Waves
from .sizing.window import Interval
from .spots import Spots

_MANY_SEGMENTS = 40


def control_of(contract: Contract, process: Process, market: Market) -> Struck | None:
    """Its control variate, if the direct sum can price that."""
    summable = process.assets == 1 and process.has_transform and not has_cash_dividends(market)
    return contract.control_variate() if summable else None


class Problem:
    """A contract and a process, planned for the log-spots in `trusted`, from which paths go as far as `moves`.

    It has no array the size of the lattice, so under `jit` it is compiled once for all of the `candidates`.
    """

    def __init__(
        self, planner: Planner, candidates: Candidates, trusted: Interval, moves: Interval, request: Request
    ) -> None:
        outline, process, market = planner.outline, planner.process, planner.market
        self.outline, self.process, self.market = outline, process, market
        self.candidates, self.request, self.plan = candidates, request, candidates.plans[0]
        self.imposed, self.horizon = planner.imposed(), window.horizon(outline.contract, process)
        self.unimposed = [event for event in outline.continuous if event not in self.imposed]

        plan, points = self.plan, candidates.number(lambda plan: plan.points)
        touches = [event for event in outline.events if isinstance(event, Touch)]
        aligned = [touch for touch in touches if (plan.plain or touch in self.imposed) and process.assets == 1]
        self.spots = Spots(process, market) if process.is_mapped else None
        barriers = list(aligned[0].barriers.values()) if aligned else []
        scale = jnp.asarray(request.coarsening) ** (1 / process.assets)
        placed = window.place(outline, process, market, plan, trusted, moves, barriers, points, scale)
        self.axes, self.damping = Axes(*placed[:2], points, placed[3]), placed[2]
        if self.spots is not None:
            self.axes.readable, self.axes.spot_map = self.spots.span(moves, self.horizon), self.spots.at(process.today)
        self.waves = Waves(process, self.horizon, self.axes.spacing / scale)

        changes = process.knots if plan.orders or not process.commutes else process.jump_times
        knots = jnp.concatenate([changes, planner.rate_knots(plan, self.horizon, request.step_factor)])
        self.segments = cut(outline, market, process.today, plan.grading, knots)
        self.last_date = date_at(outline, market, outline.contract.maturity)
        self.first_date = date_at(outline, market, process.today, first=True)
        shares = frozen((self.segments.end - self.segments.start) / (self.horizon - process.today))

        self.outlook = planner.outlook(plan, points, self.waves, jnp.where(self.segments.real, shares, jnp.inf).min())
        self._count_steps(shares, planner.dates)

        self.control = None
        if outline.rights and not (plan.plain or touches or process.is_mapped):
            self.control = control_of(outline.contract, process, market)
        if self.control is not None:
            self._summed = DirectSum(process, self.horizon, jnp.eye(process.states), skips=False)

    def _count_steps(self, shares: Float[Array, " segments"], dates: int) -> None:
        """Set each segment's `steps` on the coarsest level, and the `headroom` and `grid` of `Estimate`."""
        plan, request, most = self.plan, self.request, self.candidates.number(lambda plan: plan.most_steps)
        usual = once(jnp.maximum(plan.step_scale * plan.adapts * jnp.asarray(self.outlook.steps, float), plan.steps))
        steps, self.headroom = jnp.full(len(shares), jnp.ceil(usual)), jnp.zeros(())
        if not plan.plain and len(shares) > len(plan.grading) + 1:
            # A segment that is part of a graded span takes part of its steps: more than its share, if there are few.
            ends, middle = np.array([0, *plan.grading, 1]), jnp.cumsum(shares) - shares / 2
            part = shares / jnp.asarray(np.diff(ends))[(middle[:, None] > ends[1:-1]).sum(1)]
            many = (len(shares) - sum(map(date_fillers, self.outline.dated.values())) > _MANY_SEGMENTS) | (dates == 0)
            steps = jnp.ceil(usual * jnp.where(many, part, jnp.sqrt(part)) - 1e-6).clip(1, most)
        if plan.adapts:
            usual = jnp.minimum(jnp.ceil(usual) * request.step_factor, most)
            steps = jnp.ceil(steps * request.step_factor).clip(1, most)
            self.headroom = most / steps.max()
            steps = jnp.ceil(steps / jnp.where(self.outlook.erratic, request.coarsening, 1))
        self.steps = jnp.where(self.segments.real, steps, 0).astype(int)
        finest = usual * (len(plan.grading) + 1) * plan.ratios[-1] * bool(plan.orders)
        self.grid = jnp.array([self.axes.points, finest, self.candidates.number(lambda plan: plan.nodes())], float)

    def coarseness(self) -> Float[Array, ""]:
        """See `Outlook.coarseness`. No rule of thumb covers a user's contract, or a model that changes in time."""
        unknown = self.outlook.erratic | self.outline.is_foreign | bool(len(self.process.knots))
        planned = self.process.has_variance or self.process.is_mapped  # their planners always look
        share = jnp.where(unknown & (not planned), 1.0, self.outlook.coarseness)
        return share * (not self.plan.plain)

    def known(self, spot: Float[Array, " assets"]) -> Float[Array, " states"]:
        """The part of the value that needs no lattice: the control variate's exact price, or 0."""
        if self.control is None:
            return jnp.zeros(self.process.states)
        return self.control.european(self._summed, spot[0] * retained(self.market, self.outline.contract.maturity))

    def is_expired(self) -> Bool[Array, ""]:
        return self.outline.contract.maturity - self.process.today <= DATE_TOLERANCE
