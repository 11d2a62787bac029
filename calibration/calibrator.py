"""`calibrate`: from a model and a surface of quotes to a `Fit`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

import fstjax as fst
from fstjax._jax.threads import warn

from .assessment import assess
from .fit import CalibrationWarning, Fit
from .fitting.events import unsettled
from .fitting.parameters.layout import lay_out
from .fitting.parameters.space import Bounds, Fixed
from .fitting.parameters.templates import likeliest_first
from .fitting.piecewise import fits
from .fitting.posing import FitSettings, check_surface, pose
from .fitting.premiums import AnySolution, cash_dividends
from .fitting.premiums.early_exercise import netted
from .fitting.problem import WholeSolution
from .quotes import Surface
from .quotes.surface import with_dividends
from .task import Task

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
    piecewise: bool = False,
    overlay: bool = False,
    split: float | None = None,
    dividends: Any = None,
    events: Any = None,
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
        optimizer: Any optax optimiser. The default takes Levenberg-Marquardt or Gauss-Newton steps.
        starts: How many points to search from. A starting model is the first of them.
        seed: Chooses the other starts.
        max_steps: The most steps in one descent: 400, or 4,000 with an `optimizer`.
        tolerance: The fit has converged when a further step promises to remove less than this share of the loss.
        progress: Called with the work done and the total.
        piecewise: Give a Lévy family parameters of its own up to each expiry. With `JumpMixture` that is the close fit.
        overlay: Fit the sum of the model and a piecewise `JumpMixture`.
        split: The share of the variance that the model carries under an overlay. The default is 0.25.
        dividends: Known cash dividends, as for `read_quotes`, in place of any that the surface has.
        events: The dates of known events, such as earnings, or the years to them. A `DatedJump` is fitted at each.
            The options that expire on a date see its event. The default is those of the start that are still ahead.

    Returns:
        The fitted model with its market, its errors and its warnings.

    Warns:
        CalibrationWarning: For each entry of `Fit.warnings`.
    """
    began = time.perf_counter()
    check_surface(surface)
    surface = surface if dividends is None else with_dividends(surface, dividends)
    settings = FitSettings(
        regimes,
        switch_jumps,
        loss,
        robust,
        fixed,
        bounds,
        penalty,
        optimizer,
        starts,
        seed,
        max_steps,
        tolerance,
        progress,
    )
    task = Task.of(model, surface, settings, weights, piecewise, overlay, split, events)
    record = {"loss": loss, "weights": task.weighted, "robust": robust and float(robust), "penalty": float(penalty)}
    record |= {} if task.split is None else {"split": task.split}

    assumptions = unsettled(task.settings.events, surface)
    first = cash_dividends.set_aside(surface) if surface.dividends else surface
    borrows = task.is_european_only and (surface.dividends or (surface.style == "american" and not surface.from_vols))
    if borrows:
        first = _net(fits.close_fit(first, task.weigh, task.settings), surface, assumptions).surface
        assumptions.append("This model prices only Europeans, so the model behind that was a piecewise mixture.")
    solution: Any
    if task.pieces is None:
        problem, points, given = pose(task.start, first, task.weigh, task.settings)
        solution, starts = problem.solve(first, points), len(points)
        if kept := ", ".join(problem.space.kept_positive):
            assumptions.append(f"Kept positive, as at the start: {kept}. To free one, give it bounds or a range.")
    else:
        by_pieces, first, point = task.pose_pieces(first, assumptions)
        solution = by_pieces.polish(first, point)
    if not borrows:
        solution = _net(solution, surface, assumptions)
    if task.pieces is None and not (given or fixed or bounds):
        solution = _relabelled(solution)

    record |= {"starts": starts and int(starts), "seed": int(seed)}
    fit = assess(solution, record, assumptions, began)
    for sentence in fit.warnings:
        warn(sentence, CalibrationWarning, stacklevel=2)
    return fit


def _net(solution: AnySolution, surface: Surface, assumptions: list[str]) -> AnySolution:
    """Fitted again, net of what early exercise and any cash dividends add to the quotes of the `surface`."""
    if surface.dividends:
        return cash_dividends.settle(solution, surface, assumptions)
    return netted(solution, assumptions)


def _relabelled(solution: WholeSolution) -> WholeSolution:
    _, values = lay_out(likeliest_first(solution.model))
    same, problem = np.array_equal(values, solution.values), solution.problem
    return solution if same else problem.at(solution.surface, problem.space.point(values), solution.failure)
