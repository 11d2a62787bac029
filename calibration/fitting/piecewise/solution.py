"""What a fit by pieces found. It has the methods of `fitting.problem.Solution`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd

import fstjax as fst
from fstjax.models.stack import Stack

from ...quotes import Surface
from ...quotes.black import Floats
from ..prices import time_values_of
from ..problem import priced
from ..search import Search
from ..vols import Smiles
from ..weights import Weigh


class PieceProblem(Protocol):
    @property
    def weigh(self) -> Weigh: ...

    @property
    def search(self) -> Search: ...

    def polish(self, surface: Surface, point: Floats) -> "PieceSolution": ...

    def build(self, values: Any) -> fst.Model: ...


class PieceSolution(NamedTuple):
    problem: PieceProblem
    surface: Surface
    point: Floats
    failure: str | None
    names: list[str]
    values: Floats
    risk: Callable[[Floats], Floats]
    fewest_quotes: int = 1
    """The ties between pieces settle what the quotes do not."""

    @property
    def model(self) -> fst.Model:
        return self.build(self.values)

    def build(self, values: Any) -> fst.Model:
        return self.problem.build(values)

    def quotes(self) -> pd.DataFrame:
        """By the pricer itself, and not by the fit's own quadrature."""
        quotes = self.surface.quotes
        terms = quotes["maturity"].to_numpy(), (quotes["strike"] / quotes["forward"]).to_numpy()
        values = time_values_of(self.model, *terms)
        return priced(quotes, self.problem.weigh(quotes), values, Smiles(*terms).implied(values))


def in_pieces(family: fst.Model, ends: Floats) -> fst.Piecewise:
    """From a model whose arrays have a first axis of pieces."""
    return fst.Piecewise(Stack([family], [range(len(ends))]), ends)


def overlaps(ends: Floats, model: fst.Model) -> tuple[list[Any], Floats]:
    """A model's own pieces, and the share that each has of the span up to each of `ends`."""
    pieces = list(on_host(model).models) if isinstance(model, fst.Piecewise) else [on_host(model)]
    knots = np.concatenate([[0], np.asarray(getattr(model, "times", [0]))[:-1], [np.inf]])
    starts = np.append(0, ends[:-1])[:, None]
    return pieces, np.diff(knots.clip(starts, ends[:, None])) / (ends[:, None] - starts)


def on_host(model: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, model)
