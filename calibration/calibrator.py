"""`calibrate`."""

import math
import numbers
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

import fstjax as fst

from .assessment import assess
from .fit import CalibrationWarning, Fit
from .fitting import early_exercise
from .fitting.layout import lay_out
from .fitting.objective import Loss
from .fitting.problem import Problem, Solution
from .fitting.search import Search
from .fitting.space import Bounds, Fixed, Space
from .fitting.targets import targets_of
from .fitting.templates import likeliest_first, template
from .fitting.weights import weighting
from .quotes import Surface

ModelLike = type[fst.Model] | fst.Model | Sequence[type[fst.LevyModel]] | Sequence[fst.LevyModel] | Fit


def calibrate(
    model: ModelLike,
    surface: Surface,
    *,
    regimes: int | None = None,
    switch_jumps: bool = False,
    loss: str = "vol",
    weights: str | ArrayLike | None = None,
    robust: float | None = None,
    fixed: Fixed = (),
    bounds: Bounds | None = None,
    penalty: float = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    tolerance: float = 1e-8,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Fit a model to a surface by weighted least squares. American quotes are fitted as American.

    Args:
        model: A class; a model or an earlier `Fit` to start from; or a list with one class or model for each regime.
        surface: What `read_quotes` returns. Its `select` filters by maturity and moneyness.
        regimes: Fit a `RegimeSwitching` over this many copies of the model.
        switch_jumps: Also fit a jump in the price at each switch.
        loss: "vol" or "price": what the errors are measured in.
        weights: "equal", "spread", or a factor for the squared error of each of `surface.quotes`. The default is
            "spread" where there are bids and asks.
        robust: The size, in the loss's units, beyond which an error counts in proportion rather than squared.
        fixed: Values to hold, as `{"sigma": 0.1}`, or the names of those to keep from the starting model.
        bounds: As `{"intensity": (0, 5)}`. None keeps the default at that end.
        penalty: The pull toward the starting model. Moving one parameter by a factor of e costs as much as a root mean
            square error of this size.
        optimizer: Any optax optimiser. The default takes Levenberg-Marquardt steps.
        starts: How many points to search from. A starting model is the first of them.
        seed: Chooses the other starts.
        max_steps: The most steps in one descent: 400, or 4,000 with an `optimizer`.
        tolerance: The fit has converged when a further step promises to remove less than this share of the loss.
        progress: Called with the work done and the total.

    Warns:
        CalibrationWarning: For each entry of `Fit.warnings`.
    """
    began = time.perf_counter()
    if not isinstance(surface, Surface):
        raise TypeError(f"surface must be what read_quotes returns, got {type(surface).__name__}.")
    _check(loss, robust, penalty, optimizer, starts, seed, max_steps, tolerance)
    shape, given = template(model.model if isinstance(model, Fit) else model, regimes, switch_jumps)
    if penalty and not given:
        raise ValueError("A penalty needs a model to pull toward. Start from yesterday's fit (--start).")
    layout, values = lay_out(shape)
    weighted, weigh = weighting(weights, surface.quotes, loss)
    scales = targets_of(surface.quotes, np.ones(len(surface.quotes))).scales
    space = Space(layout, values if given else None, scales, fixed or (), bounds or {})
    size, count = len(space.lower), int((weigh(surface.quotes) > 0).sum())
    if count < size and not penalty:
        raise ValueError(f"{count} quotes cannot determine {size} parameters. Fix some, or use a simpler model.")

    starts = starts or (4 if size <= 1 else 8 if size <= 5 else 16 if size <= 8 else 2 * size + 4)
    first = [space.point(values)] if given else []
    points = np.array([*first, *space.draw(starts - len(first), seed)])
    search = Search(
        optimizer, max_steps or (400 if optimizer is None else 4000), tolerance, progress or (lambda *_: None)
    )
    problem = Problem(space, Loss(loss, robust, penalty, first[0] if given else 0.0), weigh, search)

    assumptions: list[str] = []
    if surface.style == "american":
        solution = early_exercise.solve(problem, surface, points, assumptions)
    else:
        solution = problem.solve(surface, points)
    if not (given or fixed or bounds):
        solution = _relabelled(solution)

    settings = {"loss": loss, "weights": weighted, "robust": robust and float(robust), "penalty": float(penalty)}
    fit = assess(
        solution, settings | {"starts": int(starts), "seed": int(seed)}, assumptions, time.perf_counter() - began
    )
    for sentence in fit.warnings:
        warnings.warn(sentence, CalibrationWarning, stacklevel=2)
    return fit


def _relabelled(solution: Solution) -> Solution:
    _, values = lay_out(likeliest_first(solution.model))
    same = np.array_equal(values, solution.values)
    return solution if same else solution._replace(point=solution.problem.space.point(values))


def _check(
    loss: Any, robust: Any, penalty: Any, optimizer: Any, starts: Any, seed: Any, max_steps: Any, tolerance: Any
) -> None:
    if loss not in ("vol", "price"):
        raise ValueError(f'loss must be "vol" or "price", got {loss!r}.')
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {optimizer!r}.")
    for name, value, least in (("starts", starts, 1), ("max_steps", max_steps, 1), ("seed", seed, 0)):
        if (value is not None or name == "seed") and not (isinstance(value, numbers.Integral) and int(value) >= least):
            raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}.")
    for name, value in (("robust", 1.0 if robust is None else robust), ("penalty", penalty), ("tolerance", tolerance)):
        real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        if not real or value < 0 or (value == 0 and name != "penalty"):
            raise ValueError(f"{name} must be a finite number {'>=' if name == 'penalty' else '>'} 0, got {value!r}.")
