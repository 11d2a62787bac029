"""The close fit's loss: a diffusion and a ladder of normal jumps in each piece, whose weights alone are fitted."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import fstjax as fst
from fstjax._jax.arrays import namespace, on_host
from fstjax._jax.compiling import compiled
from fstjax._jax.threads import one_blas_thread
from fstjax.fields import on_device
from fstjax.market import DATE_TOLERANCE
from fstjax.processes import process_of

from ...quotes.black import Floats
from ..local import FitLoss, Local, Numbers
from ..objective import Loss
from ..padding import padded, padded_count
from ..stand_ins import exposures
from ..targets import Targets
from .chain import Exposure
from .interior import InteriorState, interior_gauss_newton
from .kernel import Kernel, Rows
from .ladder import Ladder, Shares
from .terms import BARRIER, MixtureTerms, PriorTerms, QuoteTerms, error_scale

_REACH = 80  # the least diffusion, at a tenth of the vol, leaves exp(-32) of the transform there
_MOST_COLUMNS = 128  # of gradients whose risk is found at once
_OPTIMIZER = interior_gauss_newton(BARRIER)


@compiled
def _transforms(model: fst.Model, times: Array, omega: Array) -> Array:
    process = process_of(model, fst.Market(jnp.ones(())))

    def at(time: Array) -> Array:
        scale, factor = process.transform(omega[None], time)
        return jnp.exp(scale) * (process.initial @ factor)

    return jax.lax.map(at, times)


@compiled
def _exponents(means: Array, stds: Array, variances: Array, omega: Array) -> Array:
    """[columns, frequencies]: for a unit of variance from the diffusion and from each jump, which keeps the forward."""

    def of(weights: Array) -> Array:
        model = fst.JumpMixture(jnp.sqrt(weights[0]), weights[1:], means, stds)
        return model.exponent(omega) - 1j * omega * model.exponent(jnp.asarray(-1j))

    return jax.jacfwd(of)(jnp.ones_like(variances)).T / variances[:, None]


_local = compiled(MixtureTerms.local)
_follow = compiled(MixtureTerms.follow)


@compiled
def _step(at: Local, state: InteriorState) -> tuple[Array, InteriorState]:
    update, state = _OPTIMIZER.update(at.grad, state, at.point, value=at.value, curvature=at.curvature)
    return jnp.maximum(at.point + update, 1e-30), state


@compiled
def _risk(terms: MixtureTerms, point: Array, gradients: Array) -> Array:
    _, back = jax.vjp(lambda change: terms.follow(point, change, True), jnp.zeros_like(terms.quotes.vol))
    return jax.vmap(back, 1, 2)(gradients)[0]


class _Positive:
    """Gauss-Newton steps that keep every share above 0."""

    patience = 12

    def __init__(self, point: Numbers, progress: Callable[[int, int], None]) -> None:
        self.initial, self._progress, self._done = _OPTIMIZER.init(point), progress, 0

    def step(self, at: Local, state: Any) -> tuple[Numbers, Any]:
        if namespace(at.point) is not np:
            return _step(at, state)
        self._done += 1
        self._progress(self._done, self._done + 4)
        return on_host(_step(at, state))

    def remaining(self, at: Local, state: Any) -> Numbers:
        return state.promised / (at.value + 1)


class MixtureLoss(FitLoss):
    """One piece up to each of `ends`, and a dated jump at each of `events`, over any `base` that is held still.

    `noise` is a typical weighted half-spread, in the loss's units. The loss's `anchor` holds rates.
    """

    space: Shares

    def __init__(
        self,
        targets: Targets,
        ends: Floats,
        events: Floats,
        ladder: Ladder,
        loss: Loss,
        noise: float,
        base: fst.Model | None,
        progress: Callable[[int, int], None],
    ) -> None:
        self.targets, self._rows, self._progress = targets, (rows := Rows(targets)), progress
        count, kernel = padded_count(max(len(ends), len(rows.times))), Kernel(rows, targets.strike, _REACH)
        level_shares = np.array([np.interp(ends, rows.times, one) for one in np.eye(len(rows.times))]).T
        level = level_shares @ rows.vols
        self.space = Shares(ladder, level**2, count, len(events))
        times, omega, width = padded(rows.times, count, fill=1), kernel.omega, len(self.space.least)
        terms = MixtureTerms(
            self._quotes(loss, noise),
            self._prior(ends, events, padded(level**2, count, fill=1), loss, noise),
            kernel,
            _exposure(rows.times, ends, level**2, count),
            _exponents(*(padded(law, width - 1) for law in ladder), padded(ladder.variances, width, fill=1), omega),
            on_device(np.ones((count, len(omega)), complex)) if base is None else _transforms(base, times, omega),
            on_device(1.0 * (events - DATE_TOLERANCE <= times[:, None])),
            padded(level, count, fill=1),
            padded(level_shares, count, count),
            rows.spread(rows.vol_slopes) * rows.real,
        )
        self._terms = jax.tree.map(lambda leaf: leaf if namespace(leaf) is jnp else on_device(np.asarray(leaf)), terms)

    def _quotes(self, loss: Loss, noise: float) -> QuoteTerms:
        rows, in_vol = self._rows, loss.kind == "vol"
        own = Targets(*map(rows.spread, self.targets))
        weight = own.emphasis * (1.0 if in_vol else own.unit)
        scale = error_scale(in_vol, weight, own.vol, own.maturity, own.strike)
        strength = rows.real * own.share * len(self.targets.share) / noise**2
        terms: Any = (
            own.maturity,
            own.strike,
            own.vol,
            own.value,
            weight,
            scale,
            strength,
            float(loss.robust or np.inf),
            in_vol,
        )
        return QuoteTerms(*terms)

    def _prior(self, ends: Floats, events: Floats, units: Floats, loss: Loss, noise: float) -> PriorTerms:
        space, pieces = self.space, np.arange(len(units))
        holds = np.isin(pieces, np.searchsorted(ends[:-1] + DATE_TOLERANCE, events))
        pull = (loss.penalty / noise) ** 2 * len(self.targets.share) / len(ends)
        anchor = space.of_rates(loss.anchor) if loss.penalty else space.neutral
        ties = (pieces > 0) & (pieces < len(ends)), holds | np.roll(holds, 1)
        fields: Any = space.real, space.least, units, np.ones(len(units)), 0.0, *ties, pull, anchor
        return PriorTerms(*fields)

    def _moved(self, vols: Array) -> MixtureTerms:
        return self._terms.moved(self._rows.spread(vols), follows=False)

    def __call__(self, point: Floats) -> Local:
        at = _local(self._terms, point)
        return at._replace(point=point, value=np.asarray(at.value))

    def local(self, point: Array, vols: Array) -> Local:
        return self._moved(vols).local(point)

    def residuals(self, point: Array, vols: Array, values: Array | None = None) -> Array:
        terms = self._moved(vols)
        own = point if values is None else self.space.of_rates(self.space.rates.of(values))
        quoted, (by_number, events) = terms.quote_residuals(own), terms.prior.residuals(point)
        return jnp.concatenate([self._rows.gathered(quoted), by_number[:, self.space.real].ravel(), events])

    def stepper(self, point: Numbers, near: bool) -> _Positive:
        return _Positive(point, self._progress)

    def follow(self, free: Array, vols: Array, change: Array) -> Array:
        point, slopes = jax.jvp(self.space.at_angle, (free,), (jnp.ones_like(free),))
        moves = self._moved(vols).follow(point, self._rows.spread(change), False)
        return moves[self.space.real] / slopes[self.space.real]

    def _value_slopes(self, point: Floats) -> Floats:
        return self.space.rates.slopes(self.space.rates_at(point)) * self.space.unit

    @one_blas_thread
    def risk(self, point: Floats, gradients: Floats) -> Floats:
        """[quotes, ...]: the derivatives in the quoted vols of what has these `gradients` in the model's values."""
        columns = self.space.padded(gradients.reshape(len(gradients), -1) * self._value_slopes(point)[:, None], 0.0)
        width, risk = 1 if columns.shape[1] == 1 else _MOST_COLUMNS, functools.partial(_risk, self._terms, point)
        parts = np.split(columns, range(width, columns.shape[1], width), axis=1)
        found = [self._rows.gathered(np.asarray(risk(padded(part, len(part), width)))) for part in parts]
        return np.concatenate(found, axis=1)[:, : columns.shape[1]].reshape(-1, *gradients.shape[1:])

    @one_blas_thread
    def slope(self, point: Floats, change: Floats) -> Floats:
        """The derivative of each value along a `change` in the quoted vols."""
        moves = _follow(self._terms, point, self._rows.spread(change), True)
        return np.asarray(moves)[self.space.real] * self._value_slopes(point)


def _exposure(times: Floats, ends: Floats, units: Floats, count: int) -> Exposure:
    piece = np.searchsorted(ends[:-1], times)
    parts = np.diff(ends, prepend=0) * units, piece, (times - ends[piece]) * units[piece]
    return Exposure(padded(exposures(times, ends) * units, count, count), *(padded(part, count) for part in parts))
