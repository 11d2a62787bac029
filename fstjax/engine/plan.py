"""How finely to solve. Sizes depend only on the kinds of the inputs, so new numbers never recompile."""

import dataclasses
import math
import os

import numpy as np

from ..contracts.options import American, Barrier, Bermudan, KnockOut, Option, Shout
from ..contracts.payoffs import Vanilla
from ..market import Market, has_cash_dividends
from .accuracy import Accuracy, Grid
from .dynamics import Dynamics
from .schedule import count_dates, exercise_style


@dataclasses.dataclass(frozen=True)
class Plan:
    bound: float
    """The promised error, as a share of the spot."""
    points: int
    """Nodes on each axis."""
    orders: tuple[float, ...] = ()
    """The powers of the time step that extrapolation removes. There is one more level than this."""
    steps: int = 1
    """Steps in each segment on the coarsest level."""
    grading: tuple[float, ...] = ()
    """Extra cuts, as shares of the maturity."""

    @property
    def counts(self) -> np.ndarray:
        return self.steps * 2 ** np.arange(len(self.orders) + 1)


def extrapolation(orders: tuple[float, ...]) -> np.ndarray:
    """Richardson's weights for levels whose steps halve, coarsest first."""
    lengths = 0.5 ** np.arange(len(orders) + 1)
    return np.linalg.solve([lengths**order for order in (0, *orders)], np.eye(len(lengths))[0])


def is_continuous_barrier(option: Option) -> bool:
    return isinstance(option, Barrier) and option.monitoring is None


def has_free_boundary(option: Option) -> bool:
    return isinstance(exercise_style(option), American | Shout)


def exercise_side(option: Option, dynamics: Dynamics) -> int:
    """-1 if the holder acts at low spots, +1 if at high ones, and 0 where `ExerciseStep` does not apply."""
    if not has_free_boundary(option) or is_continuous_barrier(option) or dynamics.assets > 1:
        return 0
    if not isinstance(option.payoff, Vanilla):
        return 0
    return -option.payoff.sign if isinstance(option, Shout) and option.kind == "reset" else option.payoff.sign


def has_twin(option: Option, dynamics: Dynamics, market: Market) -> bool:
    """Whether the option is a European call or put of known price, plus a right."""
    known = isinstance(option.payoff, Vanilla) and dynamics.assets == 1 and not has_cash_dividends(market)
    return known and isinstance(option, American | Bermudan | Shout)


def choose(option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy) -> Plan:
    plan = _one_asset(option, dynamics, market)
    if accuracy == "high":
        return dataclasses.replace(
            plan, bound=plan.bound / 10, points=4 * plan.points, steps=plan.steps * (4 if plan.orders else 1)
        )
    if isinstance(accuracy, Grid):
        steps = plan.steps
        if accuracy.steps is not None and plan.orders:
            steps = math.ceil(accuracy.steps / (len(plan.grading) + 1) / 2 ** len(plan.orders))
        return dataclasses.replace(plan, points=accuracy.points or plan.points, steps=steps)
    return plan


def _one_asset(option: Option, dynamics: Dynamics, market: Market) -> Plan:
    rough = 1 if dynamics.smooth else 4
    dates = count_dates(option, market)
    if has_free_boundary(option):
        S, P, M, N, O = eval(os.environ.get("AM", "1,2,8,4096,(1,1.5,2)"))
        grading = tuple((np.arange(1, S) / S) ** P) if isinstance(S, int) else S
        orders = O
        if not isinstance(option.payoff, Vanilla) or (isinstance(option, KnockOut) and option.monitoring is None):
            orders = (0.5, *orders)
        return Plan(1e-5, N * rough * (2 if is_continuous_barrier(option) else 1), orders, M, grading)
    if is_continuous_barrier(option):
        return Plan(1e-5, 8192 * (1 if dynamics.smooth else 2), (1, 2, 3, 4), 4 if dates < 8 else 1)
    if market.dividends:
        return Plan(1e-5, 8192 * rough)
    if dates or isinstance(option, Bermudan):
        return Plan(1e-6, 8192 * rough)
    return Plan(1e-8, 32768)
