"""The result of a calibration."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

import fstjax as fst
from fstjax._jax.compiling import unstaged
from fstjax._jax.threads import warn
from fstjax.engine.accuracy import Accuracy
from fstjax.fields import is_traced
from fstjax.inputs import prepare
from fstjax.io import documents
from fstjax.io.atomic import write_atomically
from fstjax.io.clock import Clock
from fstjax.io.extrapolation import extrapolated
from fstjax.pricing import report
from fstjax.sensitivities import STEPS, WATCHED, GreeksOfOne
from fstjax.trades.holdings import Holding
from fstjax.trades.revaluation import model_gradient

from . import archive, readings
from .advice import advice
from .fitting.events import EXTRA_MOVE, as_fitted, table_of_events
from .fitting.minimum import Minimum
from .fitting.parameters.templates import describe
from .fitting.piecewise.structure import term_structure
from .fitting.vols import vega
from .quotes import Surface
from .refits import Refits, VolMove

FORMAT_VERSION = 2
_MOST_TANGENTS = 32


class CalibrationWarning(UserWarning):
    """A fit did not converge, or has a parameter that is at a bound or that the quotes do not determine."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, the market that goes with it, and how far to trust it.

    Attributes:
        model: The fitted model.
        market: The spot, with curves that give every expiry's forward and discount.
        converged: Whether the optimiser reached a minimum. If not, `warnings` says why.
        quotes_read: The number of options in the file.
        quotes_used: The number with a weight above zero. The next three figures are over these, unweighted.
        rmse_vol: The root mean square error in Black vol, where 0.01 is one vol point.
        rmse_price: The same in price, in the currency of the quotes.
        inside_spread: The share of model prices between bid and ask, or None where there are no spreads.
        parameters: By name, the `value`, `standard_error` and `status` of each.
        correlation: The correlations of the parameters' errors.
        expiries: `maturity`, `forward`, `discount`, and at each the count of `quotes`, the `rmse_vol`, the share
            `inside_spread`, and the error in vol at the forward (`atm_error`) and its rise for each standard deviation
            of the strike (`skew_error`).
        dropped: The number of quotes left out for each reason.
        assumptions: What was assumed in reading and fitting.
        warnings: What to know before using the fit.
        source: The `underlying`, `date` and `style` of the quotes.
        settings: The `loss`, `weights` and other keywords of the fit.
        seconds: The time it took, with any compilation.
    """

    model: fst.Model
    market: fst.Market
    converged: bool
    quotes_read: int
    quotes_used: int
    rmse_vol: float
    rmse_price: float
    inside_spread: float | None
    parameters: pd.DataFrame
    correlation: pd.DataFrame
    expiries: pd.DataFrame
    dropped: dict[str, int]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    source: dict[str, Any]
    settings: dict[str, Any]
    seconds: float
    _solution: Minimum | None = None
    _quotes: pd.DataFrame | None = None
    _clock: Clock | None = None
    _archive: archive.Archive | None = None

    @property
    def _saved(self) -> archive.Archive:
        if self._archive is None:
            raise ValueError(
                "This fit was saved in format 1, which holds no quotes. Fit again from it, and save that: "
                "calibrate(fit, surface, starts=1), or fstjax calibrate QUOTES --start FIT --starts 1 --out NEW."
            )
        return self._archive

    @property
    def _solved(self) -> Minimum:
        solution = self._saved.solution if self._solution is None else self._solution
        if not isinstance(self.model, fst.LocalVolatility):
            return solution
        return dataclasses.replace(solution, local_times=np.asarray(self.model.times))

    def local_volatility(self) -> "Fit":
        """A fit of the same quotes, whose model is the `LocalVolatility` of this one's at its expiries.

        Its prices, Greeks and risk are those of the diffusion. Its parameters, tables and `vol` are still this fit's.
        """
        times = self.expiries["maturity"].to_numpy()
        return dataclasses.replace(self, model=fst.LocalVolatility(as_fitted(self.model), times))

    @property
    def surface(self) -> Surface:
        """The surface that was fitted, net of any premium for early exercise or cash dividends."""
        return (self._saved if self._solution is None else self._solution).surface

    @property
    def quotes(self) -> pd.DataFrame:
        """`surface.quotes`, with each one's `weight`, `model_price`, `model_vol` and whether that is `resolved`."""
        return (self._saved.quotes if self._quotes is None else self._quotes).copy()

    @property
    def clock(self) -> Clock | None:
        """The moment of valuation and the expiries' dates, for `years` and `price_book`. None if there is no date."""
        return self._clock

    @property
    def advice(self) -> str | None:
        """If the fit is poor, a sentence that says so and names a model that would do better."""
        has_event = any(sentence.startswith(EXTRA_MOVE) for sentence in self.assumptions)
        return advice(
            self.model, self.rmse_vol, np.nan if self.inside_spread is None else self.inside_spread, has_event
        )

    @property
    def events(self) -> pd.DataFrame | None:
        """For each `DatedJump`, its `time`, its `date` and its `implied_move`: the mean size of the spot's move."""
        return table_of_events(self.model, self.clock)

    @property
    def forwards(self) -> pd.DataFrame:
        """For each expiry, its `maturity`, `date`, `forward` and `discount`, and the yearly rates that they imply.

        Those are continuously compounded, from today: the interest `rate`; the `carry`, at which the spot grows to the
        forward; and the `dividend_yield`, which is their difference and includes any cash dividends and cost of
        borrowing. `forward_carry` is the carry from the expiry before.
        """
        return readings.forwards(self.expiries, float(self.market.spot), self.clock)

    def vol(self, maturity: Any, *, strike: Any = None, delta: Any = None) -> Any:
        """The fitted Black vol, where 0.2 is 20%. It is NaN where the price is too small to give one.

        Arrays broadcast. With neither a strike nor a delta, it is that at the forward.

        Args:
            maturity: Years, a tenor such as "3m", or a date.
            strike: In the spot's currency.
            delta: Black's delta in the forward, undiscounted, at the strike's own vol: 0.25 for a call, or -0.25 for
                a put.

        Warns:
            CalibrationWarning: For a maturity past the last expiry.
        """
        self._warn_past_expiries(times := readings.years_of(maturity, self.clock))
        return readings.smile(self.model, self.market, times, strike, delta)[()]

    def variance_strike(self, maturity: Any) -> Any:
        """The yearly variance that the log contract implies, such as 0.04 for a vol of 20%. It is as for `vol`.

        Vanillas replicate that contract. Jumps make the fair strike of a `VarianceSwap` differ from it.
        """
        self._warn_past_expiries(times := readings.years_of(maturity, self.clock))
        return readings.variance_strikes(self.model, times)[()]

    def _warn_past_expiries(self, maturity: Any) -> None:
        latest = 0.0 if is_traced(maturity) else np.asarray(maturity).max(initial=0)
        if sentence := extrapolated(latest, self.expiries["maturity"].max()):
            warn(sentence, CalibrationWarning, stacklevel=3)

    @property
    def term_structure(self) -> pd.DataFrame | None:
        """For a fit by pieces, a row for each, up to its `maturity`.

        `vol`, `skew` and the piece's own `jump_variance` are those of a year of such returns. Under an overlay, `split`
        is the other model's share of the variance.
        """
        return term_structure(self.model)

    @functools.cached_property
    def _refits(self) -> Refits:
        solution = self._solved
        if not self.converged:
            raise ValueError(
                "Sensitivities hold only at a minimum, and this fit did not converge. Fit again, as its warning says."
            )
        return Refits(solution, self.quotes, self.market)

    def _risk(self, gradients: np.ndarray) -> np.ndarray:
        used = (self.quotes["weight"] > 0).to_numpy()
        table = np.zeros((len(used), *gradients.shape[1:]))
        table[used] = self._refits.solution.risk(gradients)
        return table

    def sensitivities(self) -> pd.DataFrame:
        """The derivative of each parameter in each quoted vol, per unit of vol, when the model is fitted again.

        Forwards, discounts, weights, premiums and the model under an overlay are held still.

        Returns:
            A table with a row for each of `quotes` and a column for each of `parameters`.
        """
        index, names = self.quotes.index, self.parameters.index
        return pd.DataFrame(self._risk(np.eye(len(names))), index=index, columns=names)

    def greeks(
        self,
        option: Holding,
        *,
        accuracy: Accuracy = "standard",
        parameters: bool = True,
        sticky: Literal["moneyness", "strike"] = "moneyness",
    ) -> fst.Greeks:
        """The Greeks under this fit, with vega, vanna and volga for a parallel rise of every quoted vol and a new fit.

        Args:
            option: A contract, whose arrays broadcast, or a `Portfolio`.
            accuracy: As for `fstjax.price`.
            parameters: Whether to give the derivatives in the model's parameters and the contract's terms too.
            sticky: What delta and gamma hold still. With "moneyness" it is the model, so each vol stays with its strike
                over the forward. With "strike" each vol stays with its strike, and the model is fitted again. No other
                Greek depends on this.

        Returns:
            Derivatives per unit and per year, in the shapes that `fstjax.greeks` gives.
        """
        if sticky not in ("moneyness", "strike"):
            raise ValueError(f'sticky must be "moneyness" or "strike", got {sticky!r}.')
        inputs = prepare(option, self.model, self.market, accuracy)

        def along(move: VolMove) -> Any:
            with unstaged():
                path, doubt = move.path, move.doubt(*(move.step * count for count in STEPS))
            if doubt:
                warn(doubt, CalibrationWarning, stacklevel=3)
            return GreeksOfOne(parameters, path).of_all(inputs, accuracy)

        report(outcome := along(self._refits.parallel), inputs, WATCHED)
        self._warn_past_expiries(option.maturity)
        if sticky == "moneyness":
            return outcome.result
        with unstaged():
            if doubt := self._refits.sticky_doubt:
                warn(doubt, CalibrationWarning, stacklevel=2)
        found, smile, spot = outcome.result, along(self._refits.sticky).result, self.market.spot
        gamma = found.gamma + 2 * smile.vanna / spot + smile.volga / spot**2
        return dataclasses.replace(found, delta=found.delta + smile.vega / spot, gamma=gamma)

    def quote_risk(self, option: Any | Callable[[fst.Model], Any]) -> pd.DataFrame:
        """The risk of a position against each quote, when that quote moves and the model is fitted again.

        Args:
            option: A contract, a `Portfolio`, or a JAX function from a model to a value. Arrays of prices are summed.

        Returns:
            For each of `quotes`, its `maturity`, `strike` and `is_call`; the `vega`, which is the change in the
            position's value per unit of that quote's vol; and the `hedge`, which is the number of that option that
            has the same risk.
        """
        solution = self._refits.solution
        if isinstance(option, fst.Portfolio):
            leaves = model_gradient(option, self.model, self.market, self._refits.moved_leaves)
            return self._against_quotes(self._refits.in_values(leaves))

        def value(values: jax.Array) -> jax.Array:
            model = solution.build(values)
            return (option(model) if callable(option) else fst.price(option, model, self.market)).sum()

        gradient = jax.jacfwd if len(solution.values) <= _MOST_TANGENTS else jax.grad
        return self._against_quotes(np.asarray(gradient(value)(solution.values)))

    def _against_quotes(self, gradient: np.ndarray) -> pd.DataFrame:
        risk = self._risk(gradient)
        return self.quotes[["maturity", "strike", "is_call"]].assign(vega=risk, hedge=risk / self._quoted_vegas())

    def _quoted_vegas(self) -> pd.Series:
        quotes = self.quotes
        vol, maturity, strike, forward = quotes[["vol", "maturity", "strike", "forward"]].to_numpy().T
        return quotes["discount"] * forward * vega(vol, maturity, strike / forward)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain dicts, lists and numbers. None stands for NaN. A fit with no quotes is in format 1."""
        held = (
            self._archive.entries if self._archive else self._solution and archive.packed(self._solution, self.quotes)
        )
        data = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if not f.name.startswith("_")}
        return {
            "format_version": FORMAT_VERSION if held else 1,
            **data,
            "model": fst.to_dict(self.model),
            "market": fst.to_dict(self.market),
            "parameters": _plain(self.parameters).to_dict("index"),
            "correlation": _plain(self.correlation).to_dict("index"),
            "expiries": _plain(self.expiries).to_dict("records"),
            "assumptions": list(self.assumptions),
            "warnings": list(self.warnings),
            **({"clock": self.clock and self.clock.to_dict(), **held} if held else {}),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict()` to the JSON file at `path`, atomically. `Fit.load` and `fstjax price --fit` read it."""
        write_atomically(path, archive.as_text(self.to_dict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fit":
        """The fit that `save` wrote to `path`. One of format 1 holds no quotes, so it has no plots or risk."""
        with _as_a_fit(path, ValueError):
            data = documents.parse(Path(path).read_bytes())
        with _as_a_fit(path):  # a newer format and an unknown class have remedies of their own
            built = fst.from_dict({key: data[key] for key in ("format_version", "model", "market")})
        with _as_a_fit(path, ValueError):
            if not isinstance(built["model"], fst.Model) or not isinstance(built["market"], fst.Market):
                raise TypeError("it lacks a model or a market")
            fields = {f.name: data[f.name] for f in dataclasses.fields(cls) if not f.name.startswith("_")}
            clock = Clock.of_fit(data)
            fields |= {
                "model": built["model"],
                "market": built["market"],
                "parameters": pd.DataFrame.from_dict(data["parameters"], "index").astype({"standard_error": float}),
                "correlation": pd.DataFrame.from_dict(data["correlation"], "index", dtype=float),
                "expiries": _numeric(pd.DataFrame(data["expiries"])),
                "assumptions": tuple(data["assumptions"]),
                "warnings": tuple(data["warnings"]),
                "_clock": clock,
                "_archive": archive.Archive(data, built["model"], clock) if data["format_version"] > 1 else None,
            }
        return cls(**fields)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        head = (
            f"Fit({describe(self.model)}; {state}; {self.quotes_used:,} quotes; "
            f"rmse_vol {self.rmse_vol:.4g}, rmse_price {self.rmse_price:.4g})"
        )
        shown = self.parameters if (pieces := self.term_structure) is None else pieces
        table = shown.to_string(float_format="{:.5g}".format, na_rep="-")
        if (events := self.events) is not None:
            table += "\n" + events.to_string(float_format="{:.5g}".format)
        return "\n".join([head, table, *(f"  - {sentence}" for sentence in (*self.warnings, self.advice) if sentence)])


@contextlib.contextmanager
def _as_a_fit(path: str | os.PathLike[str], *errors: type[Exception]) -> Iterator[None]:
    caught: tuple[type[Exception], ...] = (KeyError, TypeError, AttributeError, *errors)
    try:
        yield
    except caught as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a saved fit ({problem}). Make one with fstjax calibrate --out.") from error


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), None)


def _numeric(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(table.columns.drop("quotes"), float))
