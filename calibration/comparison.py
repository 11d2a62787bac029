"""`compare`: several models on one surface, ranked by their error on quotes that they were not fitted to."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fstjax as fst
from fstjax._jax.threads import collected

from .calibrator import calibrate
from .fit import CalibrationWarning, Fit
from .fitting.events import as_fitted
from .fitting.minimum import root_mean_square
from .fitting.parameters.templates import describe, template
from .fitting.piecewise.fits import PiecesRequest
from .quotes import Surface

_USUAL: tuple[Any, ...] = (
    *(fst.BlackScholes, fst.Merton, fst.Kou, fst.VarianceGamma, fst.NIG, fst.CGMY, fst.Heston, fst.Bates),
    {"model": fst.Kou, "regimes": 2},
    {"model": fst.Merton, "regimes": 2, "switch_jumps": True},
    {"model": fst.JumpMixture, "piecewise": True},
    {"model": fst.Heston, "overlay": True},
)


def compare(
    surface: Surface,
    models: Iterable[Any] | None = None,
    *,
    folds: int = 3,
    progress: Callable[[int, int], None] | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Fit each model, and return one row for each, the best first.

    The columns are `parameters` (their number), `rmse_vol`, `held_out_rmse_vol`, `rmse_price`, `inside_spread`,
    `seconds`, `converged`, the `fit` itself, `held_out_expiries_rmse_vol` and `held_out_strikes_rmse_vol`. A model that
    cannot be fitted is left out, with a warning.

    Args:
        surface: What `read_quotes` returns.
        models: Each is a first argument of `calibrate`, or a dict of its keywords with that under "model". The default
            is every built-in family, two Kou regimes, two Merton regimes with switch jumps, a piecewise mixture, and
            Heston with an overlay.
        folds: The expiries, and then the strikes, are dealt into this many parts, and each is priced by a fit to the
            others. The ranking, `held_out_rmse_vol`, is by expiries if there are more of them than parts, and otherwise
            by strikes. With 0, it is by `rmse_vol`.
        progress: Called with the work done and the total.
        **keywords: Passed to `calibrate` for every model.
    """
    if not isinstance(folds, numbers.Integral) or folds < 0 or folds == 1:
        raise ValueError(f"folds must be 0, or a whole number >= 2, got {folds!r}.")
    candidates = [keywords | dict(m if isinstance(m, Mapping) else {"model": m}) for m in models or _USUAL]
    names = [_name(candidate) for candidate in candidates]
    rows, refusals = {}, {}
    for k, (name, candidate) in enumerate(zip(names, candidates, strict=True)):
        name += f" ({names[: k + 1].count(name)})" if names.count(name) > 1 else ""
        try:
            with collected(CalibrationWarning):
                rows[name] = _row(calibrate(surface=surface, **candidate), folds)
        except ValueError as error:
            refusals[name] = error
        if progress is not None:
            progress(k + 1, len(candidates))
    if not rows:
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        warnings.warn(f"{name} is left out. {refusal}", CalibrationWarning, stacklevel=2)
    for name in (name for name, row in rows.items() if not row["converged"]):
        warnings.warn(f"{name}: {rows[name]['fit'].warnings[0]}", CalibrationWarning, stacklevel=2)
    return pd.DataFrame.from_dict(rows, "index").sort_values(["held_out_rmse_vol", "rmse_vol"])


def _name(candidate: dict[str, Any]) -> str:
    model = candidate["model"].model if isinstance(candidate["model"], Fit) else candidate["model"]
    model = as_fitted(model)
    request = PiecesRequest.of(model, candidate.get("piecewise", False), candidate.get("overlay", False))
    if isinstance(model, fst.Piecewise | fst.Sum):
        return describe(model)
    if request and request.is_close and request.base is None:
        return "JumpMixture" + ", piecewise" * request.piecewise
    name = describe(template(model, candidate.get("regimes"), candidate.get("switch_jumps", False))[0])
    return name + ("" if request is None else ", piecewise" if request.base is None else " + JumpMixture, piecewise")


def _row(fit: Fit, folds: int) -> dict[str, Any]:
    # On a dense chain, a strike between two fitted ones tests little.
    expiry = fit.quotes["expiry"].to_numpy()
    by_strike = _held_out(fit, np.arange(len(expiry)) % folds) if folds else np.nan
    by_expiry = _held_out(fit, expiry % folds) if 0 < folds <= expiry.max() else np.nan
    return {
        "parameters": int((fit.parameters["status"] != "fixed").sum()),
        "rmse_vol": fit.rmse_vol,
        "held_out_rmse_vol": by_expiry if folds <= expiry.max() else by_strike,
        "rmse_price": fit.rmse_price,
        "inside_spread": np.nan if fit.inside_spread is None else fit.inside_spread,
        "seconds": fit.seconds,
        "converged": fit.converged,
        "fit": fit,
        "held_out_expiries_rmse_vol": by_expiry,
        "held_out_strikes_rmse_vol": by_strike,
    }


def _held_out(fit: Fit, parts: NDArray[np.int64]) -> float:
    """Each refit descends from the whole fit, on the same forwards and early-exercise premiums."""
    solution = fit._solved
    weights = fit.quotes["weight"].to_numpy()
    search = dataclasses.replace(solution.problem.search, tolerance=max(solution.problem.search.tolerance, 1e-6))
    errors = []
    for part in np.unique(parts):
        kept = weights * (parts != part)
        if np.count_nonzero(kept) < solution.fewest_quotes:
            return np.nan
        problem = dataclasses.replace(solution.problem, weigh=lambda _, kept=kept: kept, search=search)
        priced = problem.polish(solution.surface, solution.point).quotes()
        errors.append((priced["model_vol"] - priced["vol"])[(parts == part) & (weights > 0)])
    return root_mean_square(np.concatenate(errors))
