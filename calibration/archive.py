"""What format 2 adds to a saved fit: its quotes, and enough of its problem to stand at the same minimum again."""

import dataclasses
import datetime
import functools
import json
from typing import Any

import jax
import numpy as np
import pandas as pd

import fstjax as fst
from fstjax._jax.arrays import on_host
from fstjax.io.clock import Clock

from .fitting.events import as_fitted, with_events, without_events
from .fitting.minimum import Minimum
from .fitting.objective import Loss
from .fitting.parameters.layout import lay_out
from .fitting.parameters.space import Space
from .fitting.piecewise.close import CloseProblem
from .fitting.piecewise.families import FamilyProblem
from .fitting.piecewise.ladder import Ladder
from .fitting.piecewise.structure import parts_of
from .fitting.posing import FitSettings
from .fitting.problem import WholeProblem
from .fitting.weights import weighting
from .quotes import Surface
from .quotes.surface import DROPPED_COLUMNS, QUOTE_COLUMNS, renetted

KEYS = ("surface", "problem", "quotes", "dropped_quotes")

_FITTED_COLUMNS = [*QUOTE_COLUMNS, "weight", "model_price", "model_vol", "resolved"]
_TYPES = {"expiry": int, "line": int, "is_call": bool, "resolved": bool, "reason": str}
_FACTS = ("spot", "style", "underlying", "assumptions", "from_vols", "columns", "dividends")


def packed(solution: Minimum, quotes: pd.DataFrame) -> dict[str, Any]:
    """The entries named in `KEYS`, as plain dicts and lists, for a solution and the `quotes` of its fit."""
    surface, problem = solution.surface, solution.problem
    assert isinstance(problem, WholeProblem | FamilyProblem | CloseProblem)
    loss = {name: getattr(problem.loss, name) for name in ("kind", "robust", "penalty", "anchor")}
    posed: dict[str, Any] = {"loss": loss, "point": solution.point}
    if not isinstance(problem, CloseProblem):
        posed["limits"] = problem.space.limits
    elif not problem.events:  # a row for each piece
        posed["point"] = solution.point.reshape(len(problem.ends), -1)
        loss["anchor"] = np.reshape(loss["anchor"], posed["point"].shape) if np.ndim(loss["anchor"]) else 0.0
    if not isinstance(problem, WholeProblem):
        posed["ends"] = problem.ends
    facts = {name: getattr(surface, name) for name in _FACTS} | {"date": surface.date and surface.date.isoformat()}
    facts["columns"] = list(surface.columns.items())  # as a key, "type" would name a class to `from_json`
    tables = _by_column(quotes, _FITTED_COLUMNS), _by_column(surface.dropped, DROPPED_COLUMNS)
    return dict(zip(KEYS, (fst.to_dict(facts), fst.to_dict(posed), *tables), strict=True))


def _by_column(table: pd.DataFrame, names: list[str]) -> dict[str, list[Any]]:
    typed = table[names].astype({name: _TYPES.get(name, float) for name in names}).replace([np.inf, -np.inf], np.nan)
    return {name: typed[name].astype(object).where(typed[name].notna(), None).tolist() for name in names}


def _table(columns: dict[str, list[Any]], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(columns[name], dtype=_TYPES.get(name, float)) for name in names})


def _numbers(model: fst.Model) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(model) if not callable(leaf)]


def without_quotes(fit: dict[str, Any]) -> dict[str, Any]:
    """A saved fit without the entries named in `KEYS`, which leaves one in format 1."""
    return {key: part for key, part in fit.items() if key not in KEYS} | {"format_version": 1}


def as_text(fit: dict[str, Any]) -> str:
    """JSON that can be read by eye: the long tables come last, each on one line."""
    short = json.dumps({key: part for key, part in fit.items() if key not in KEYS}, indent=2, allow_nan=False)
    long = (
        f',\n  "{key}": {json.dumps(fit[key], allow_nan=False, separators=(",", ":"))}' for key in KEYS if key in fit
    )
    return short.removesuffix("\n}") + "".join(long) + "\n}\n"


class Archive:
    """The quotes and problem of a saved fit. The solution is rebuilt when first needed, and nothing is fitted."""

    def __init__(self, saved: dict[str, Any], model: fst.Model, clock: Clock | None) -> None:
        self.entries, self._converged = {key: saved[key] for key in KEYS}, saved["converged"]
        self._model = as_fitted(model)
        self.quotes = _table(saved["quotes"], _FITTED_COLUMNS)
        needed = self.quotes[["maturity", "strike", "price", "forward", "discount", "vol", "weight"]]
        if needed.empty or needed.isna().any(axis=None):
            raise ValueError("some of its quotes are missing")
        facts = {name: saved["surface"][name] for name in (*_FACTS, "date")}
        facts |= {
            "date": facts["date"] and datetime.date.fromisoformat(facts["date"]),
            "assumptions": tuple(facts["assumptions"]),
            "columns": dict(facts["columns"]),
            "dividends": tuple((float(time), float(amount)) for time, amount in facts["dividends"]),
        }
        expiries = pd.DataFrame(saved["expiries"])[["maturity", "forward", "discount", "quotes"]]
        dropped = _table(saved["dropped_quotes"], DROPPED_COLUMNS)
        surface = Surface(self.quotes[QUOTE_COLUMNS], expiries, dropped, clock=clock, **facts)
        self.surface = dataclasses.replace(surface, _rebuild=functools.partial(renetted, surface))

    @functools.cached_property
    def solution(self) -> Minimum:
        try:
            solution = self._rebuilt(self.entries["problem"])
            pairs = zip(*map(_numbers, (solution.model, self._model)), strict=True)
            if not all(np.allclose(own, saved, rtol=1e-9, atol=1e-12) for own, saved in pairs):
                raise ValueError("its model is not the one that was fitted")
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"The saved fit has been changed or damaged ({error}), so it has no sensitivities. "
                "Fit again from it: calibrate(fit, fit.surface, starts=1)."
            ) from error
        return solution

    def _rebuilt(self, posed: dict[str, Any]) -> Minimum:
        anchor = np.array(posed["loss"]["anchor"], float)
        loss = Loss(**posed["loss"] | {"anchor": anchor.ravel() if anchor.ndim else float(anchor)})
        _, weigh = weighting(self.quotes["weight"].to_numpy(), self.quotes, loss.kind)
        point, search = np.array(posed["point"], float).ravel(), FitSettings().search
        failure = None if self._converged else "it had not when it was saved"
        if "ends" not in posed:
            problem = WholeProblem(Space.within(lay_out(self._model)[0], posed["limits"]), loss, weigh, search)
            return problem.at(self.surface, point, failure)
        (base, pieces), ends = parts_of(self._model), np.array(posed["ends"], float)
        piecewise, jumps = isinstance(pieces, fst.Piecewise), without_events(self._model)[1]
        first = on_host(pieces).models[0] if piecewise else on_host(pieces)
        if "limits" in posed:
            space = Space.within(lay_out(with_events(first, jumps))[0], posed["limits"])
            return FamilyProblem(space, ends, loss, weigh, search).at(self.surface, point, failure)
        ladder = Ladder(first.jump_means, first.jump_stds)
        return CloseProblem(ladder, ends, piecewise, loss, weigh, search, base, jumps).at(self.surface, point, failure)
