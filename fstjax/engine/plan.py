"""How finely to solve. Shapes depend only on the kinds of the inputs, so new numbers never recompile."""

import dataclasses
import math

import numpy as np

from ..contracts.options import American, Barrier, Bermudan, European, Option, Shout
from ..contracts.payoffs import CatastrophePut, Vanilla
from ..market import Market, curves, has_cash_dividends
from ..models.base import Model
from ..models.jump_diffusion import BlackScholes
from ..models.multi_asset import MultiAsset
from . import losses
from .accuracy import Accuracy, Grid
from .dynamics import Dynamics
from .schedule import count_dates, exercise_style

SHOUT_STRIKES = 40
"""Cash dividends break the scaling of value with strike, so a shout option is then solved for this many strikes."""

MEMORY_LIMIT = 4 * 2**30
"""The most bytes that one contract's price may need."""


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
    side: int = 0
    """If not 0, the holder can act within each step (see `ExerciseStep`): -1 at low spots, +1 at high ones."""
    twin: bool = False
    """Whether layer 0 is the European option, whose known price cancels most of the error."""
    strip: bool = False
    """Whether the value scales with the strike, so that one solve serves all strikes and spots."""
    plain: bool = False
    """The paper's scheme."""
    care: int = 0
    """If not 0, `steps` is only the most, and a solve takes this many times what `effort` asks for."""
    least: int = 1
    """The fewest steps that `effort` may ask for."""
    split: bool = False
    """Whether each step is a segment of its own, so that every one of many dates adds only one more."""

    @property
    def ratios(self) -> np.ndarray:
        """Each level's steps, for one of the coarsest."""
        return 2 ** np.arange(len(self.orders) + 1)

    def refined(self, points: int, factor: int) -> "Plan":
        """On exactly so many points, with `factor` times the steps."""
        steps = self.steps * (factor if self.orders else 1)
        return dataclasses.replace(self, points=points, steps=steps, care=self.care * factor)


def extrapolation(orders: tuple[float, ...]) -> np.ndarray:
    """Richardson's weights for levels whose steps halve, coarsest first."""
    lengths = 0.5 ** np.arange(len(orders) + 1)
    return np.linalg.solve([lengths**order for order in (0, *orders)], np.eye(len(lengths))[0])


def _is_continuous_barrier(option: Option) -> bool:
    return isinstance(option, Barrier) and option.monitoring is None


def _has_free_boundary(option: Option) -> bool:
    return isinstance(exercise_style(option), American | Shout)


def _exercise_side(option: Option, dynamics: Dynamics) -> int:
    if not _has_free_boundary(option) or _is_continuous_barrier(option) or dynamics.assets > 1:
        return 0
    if not isinstance(option.payoff, Vanilla | CatastrophePut):
        return 0
    return -option.payoff.sign if isinstance(option, Shout) and option.kind == "reset" else option.payoff.sign


def _has_twin(option: Option, dynamics: Dynamics, market: Market) -> bool:
    """Whether the option is a European call or put of known price, plus a right."""
    known = isinstance(option.payoff, Vanilla) and dynamics.assets == 1 and not has_cash_dividends(market)
    return known and isinstance(option, American | Bermudan | Shout)


def choose(option: Option, dynamics: Dynamics, market: Market, accuracy: Accuracy) -> Plan:
    several = dynamics.assets > 1
    plan = _several_assets(option, dynamics) if several else _one_asset(option, dynamics, market)
    crowded = count_dates(option, market) > 40 or any(curve.times.size > 6 for curve in curves(market))
    side, twin = _exercise_side(option, dynamics), _has_twin(option, dynamics, market)
    strip = twin and isinstance(option, American | Bermudan) and not market.dividends
    plan = dataclasses.replace(plan, side=side, twin=twin, strip=strip, split=crowded and bool(plan.orders))
    if side and not isinstance(option.payoff, CatastrophePut):
        most = 32 if len(dynamics.regimes) > 1 else 24
        plan = dataclasses.replace(plan, steps=most, care=1, least=1 if strip else plan.steps)
    if accuracy == "high":
        points = {1: 4 * plan.points, 2: 2 * plan.points, 3: plan.points * 2 // 3 * 2}[dynamics.assets]
        return dataclasses.replace(plan.refined(points, 2 if several else 4), bound=plan.bound / 10)
    if not isinstance(accuracy, Grid):
        return plan
    plan = plan.refined(accuracy.points, 1) if accuracy.points else plan
    finest = (len(plan.grading) + 1) * 2 ** len(plan.orders)
    if accuracy.plain:
        steps = (accuracy.steps or plan.steps * finest) if plan.orders else 1
        return Plan(plan.bound / 100, plan.points, steps=steps, plain=True)
    if not accuracy.steps or not plan.orders:
        return plan
    if accuracy.steps < finest:  # too few to grade
        plan, finest = dataclasses.replace(plan, grading=()), 2 ** len(plan.orders)
    return dataclasses.replace(plan, steps=math.ceil(accuracy.steps / finest), care=0, split=False)


def _is_diffusion(model: Model) -> bool:
    if isinstance(model, MultiAsset):
        return model.common_jumps is None and all(map(_is_diffusion, model.assets))
    return isinstance(model, BlackScholes)


def _one_asset(option: Option, dynamics: Dynamics, market: Market) -> Plan:
    # Jumps widen the window but not the features in it, and with no diffusion those features are singular.
    diffusion = all(map(_is_diffusion, dynamics.regimes))
    points = 4096 if diffusion else 8192 if dynamics.smooth else 16384
    if isinstance(option.payoff, CatastrophePut):  # a hundred layers, each as smooth as a put
        return Plan(2e-5, 2048, (1, 2, 3), 3, (0.6, 0.93)) if _has_free_boundary(option) else Plan(1e-6, 4096)
    if _exercise_side(option, dynamics):
        # The boundary is singular at maturity, so the steps shorten towards it.
        if len(dynamics.regimes) > 1:
            return Plan(1e-5, points, (1, 1.5, 2, 3), 4, (0.4, 0.75, 0.95))
        return Plan(1e-5, points, (1, 2, 3), 6, (0.6, 0.93))
    if _has_free_boundary(option):
        # Exercise between steps leaves a layer of width sqrt(dt) at the boundary, so the steps shorten towards today.
        creeping = not isinstance(option.payoff, Vanilla)  # a payoff that jumps is like a barrier watched on dates
        grading = tuple((np.arange(1, 8) / 8) ** 3)
        return Plan(1e-5, 2 * points, (0.5, 1, 1.5, 2) if creeping else (1, 1.5, 2), 2 if creeping else 4, grading)
    if _is_continuous_barrier(option):
        return Plan(1e-5, points if diffusion else 16384, (1, 2, 3, 4), 32, care=1, least=4)
    if (dates := count_dates(option, market)) or isinstance(option, Bermudan):
        return Plan(1e-5 if market.dividends else 1e-6, points * (1 if dynamics.smooth or dates > 100 else 2))
    return Plan(1e-8, 32768)


def _several_assets(option: Option, dynamics: Dynamics) -> Plan:
    two = dynamics.assets == 2
    jumps = not all(map(_is_diffusion, dynamics.regimes))
    if _is_continuous_barrier(option) or (_has_free_boundary(option) and not isinstance(option.payoff, Vanilla)):
        return Plan(2e-5, 512, (0.5, 1, 1.5, 2), 4, (0.04, 0.25)) if two else Plan(2e-3, 96, (0.5, 1, 1.5), 3)
    if _has_free_boundary(option):
        points = 512 if jumps else 384
        return Plan(2e-5, points, (1, 1.5, 2), 2, (0.02, 0.15, 0.5)) if two else Plan(2e-4, 72, (1, 1.5), 2, (0.25,))
    if isinstance(option, European):
        return Plan(1e-6, 1024 if jumps else 512) if two else Plan(1e-6, 160)
    return Plan(2e-5, 512 if jumps else 384) if two else Plan(2e-5, 96)


def require_memory(option: Option, dynamics: Dynamics, market: Market, plan: Plan) -> None:
    """Refuse too large a grid while it is still only a shape."""
    layers = 2 if isinstance(option, Barrier) or plan.twin else 1
    if isinstance(option, Shout):
        layers = 2 + (option.shouts + 1) * (SHOUT_STRIKES + 1 if has_cash_dividends(market) else 1)
    if isinstance(option.payoff, CatastrophePut):
        layers = 2 * losses.NODES + 1
    regimes, levels = len(dynamics.regimes), len(plan.ratios)
    arrays = 8 + regimes * (layers * (6 + 3 * levels) + regimes * (3 + 2 * levels))  # values, multipliers, scratch
    if (needed := 8 * arrays * plan.points**dynamics.assets) > MEMORY_LIMIT:
        raise ValueError(
            f"A grid of {plan.points} points on each of {dynamics.assets} axes needs about {needed / 2**30:,.1f} GB, "
            f"and the memory limit is {MEMORY_LIMIT // 2**30} GB. Pass accuracy=Grid(points=...) with fewer points."
        )
