"""The close fit: a diffusion and a ladder of normal jumps in each piece, of which only the weights are fitted.

The exponent is linear in the weights, so a Jacobian is one matrix product. Each weight is a share of its piece's
variance. The loss is half a chi-square in half-spreads, with a prior that ties neighbouring pieces, and a faint log
barrier that keeps the weights positive and makes the fit a smooth function of the quotes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fstjax._jax.threads import one_blas_thread

from ...quotes.black import Floats, black_price
from ..objective import Loss
from ..targets import Targets
from ..vols import vega
from .chain import ChainQuadratic
from .kernel import Complexes, Kernel, exposures

_SMALLEST, _RATIO, _WIDTH = 0.004, 1.45, 0.25  # of the jumps' sizes; and each one's deviation, over its size
_LEAST_DIFFUSION = 0.01  # of the variance
_STEP = 0.3  # the usual change in a share from one piece to the next
_BARRIER = 1e-4
_LEAST_VEGA = 1e-5


class Ladder(NamedTuple):
    means: Floats
    stds: Floats

    @classmethod
    def for_quotes(cls, targets: Targets) -> "Ladder":
        """As far each way as the strikes go, and a little further."""
        logs, sizes = np.log(targets.strike), _SMALLEST * _RATIO ** np.arange(40)
        deviation = np.max(targets.vol * np.sqrt(targets.maturity))
        down, up = (
            sizes[sizes < min(max(1.3 * far, deviation), most)] for far, most in ((-logs.min(), 3), (logs.max(), 1.2))
        )
        means = np.concatenate([-down[::-1], up])
        return cls(means, _WIDTH * np.abs(means))

    @property
    def variances(self) -> Floats:
        """That a unit of each parameter adds: sigma squared, and each intensity."""
        return np.append(1.0, self.means**2 + self.stds**2)

    def exponents(self, omega: Complexes) -> Complexes:
        """[columns, frequencies]: for a unit of variance from each, with the drift that keeps the forward."""
        p, means, stds = 1j * omega, self.means[:, None], self.stds[:, None]
        jumps = np.expm1(p * means + (p * stds) ** 2 / 2) - p * np.expm1(means + stds**2 / 2)
        return np.vstack([p * (p - 1) / 2, jumps]) / self.variances[:, None]


class _MixtureLocal(NamedTuple):
    value: float
    grad: Floats
    blocks: Floats
    errors: Floats
    slopes: Floats
    """[quotes, columns]: of the time values, in the variances up to their own expiry."""
    transforms: Complexes


class MixtureFit:
    """One piece up to each of `ends`. `noise` is a typical weighted half-spread, in the loss's units.

    `base` gives any other factor's transform, by expiry and frequency. `anchor` is the variance rates to stay near.
    """

    @one_blas_thread
    def __init__(
        self,
        targets: Targets,
        ends: Floats,
        ladder: Ladder,
        loss: Loss,
        noise: float,
        base: Callable[[Floats, Complexes], Complexes] | None,
        anchor: Floats | None,
    ) -> None:
        self.targets, self.ends, self.ladder, self.loss, self.kernel = targets, ends, ladder, loss, Kernel(targets, 80)
        kernel, starts = self.kernel, np.append(0, ends[:-1])
        self.unit = np.interp(ends, kernel.times, kernel.vols)[:, None] ** 2
        """Each piece's rough variance rate."""
        self._spans = (ends - starts) * self.unit[:, 0]
        self._exposure = exposures(kernel.times, ends) * self.unit.T
        self._exponents = ladder.exponents(kernel.omega)
        self._base = 1.0 if base is None else base(kernel.times, kernel.omega)
        self._least = np.append(_LEAST_DIFFUSION, np.zeros(len(ladder.means)))
        self._strength = targets.share * len(targets.share) / noise**2

        pieces, width = len(ends), len(self._least)
        steps = sparse.csr_array(np.diff(np.eye(pieces), axis=0) / _STEP)
        self._pull = (loss.penalty / noise) ** 2 * len(targets.share) / pieces
        self._anchor = 0.0 if anchor is None else anchor / self.unit - self._least
        self._prior = sparse.kron(steps.T @ steps, sparse.eye_array(width))
        self._prior = (self._prior + (1 + self._pull) * sparse.eye_array(pieces * width)).tocsr()

    def variances(self, x: Floats) -> Floats:
        return (x + self._least) * self.unit

    def shares(self, variances: Floats | None) -> Floats:
        """The point nearest to these variance rates, or a neutral one."""
        if variances is None:
            return np.full((len(self.ends), len(self._least)), 0.5 / len(self._least)) + 15 * self._least
        return np.maximum(variances / self.unit - self._least, 1e-12)

    def _scale(self, vols: Floats) -> Floats:
        """From a time value to a weighted error. One in vol is taken to first order, which keeps the wings linear."""
        targets = self.targets
        if self.loss.kind == "price":
            return targets.emphasis * targets.unit
        return targets.emphasis / np.hypot(vega(vols, targets.maturity, targets.strike), _LEAST_VEGA)

    def _local(self, x: Floats) -> _MixtureLocal:
        kernel, scale = self.kernel, self._scale(self.targets.vol)
        transforms = self._base * np.exp(self._exposure @ (x + self._least) @ self._exponents)
        values = np.concatenate([kernel.time_values(e, transform) for e, transform in enumerate(transforms)])
        slopes = np.concatenate([kernel.changes(e, each * self._exponents) for e, each in enumerate(transforms)])
        errors, jacobian = scale * (values - self.targets.value), scale[:, None] * slopes
        costs, pulls = self.loss.shape(errors)
        weighted = jacobian * (self._strength * pulls)[:, None]
        prior = (self._prior @ x.reshape(-1)).reshape(x.shape)
        value = self._strength @ costs + (x * (prior / 2 - self._pull * self._anchor)).sum()
        grad = self._exposure.T @ np.array([errors[rows] @ weighted[rows] for rows in kernel.rows])
        blocks = np.array([weighted[rows].T @ jacobian[rows] for rows in kernel.rows])
        value += self._pull * np.sum(self._anchor**2) / 2 - _BARRIER * np.log(x).sum()
        return _MixtureLocal(float(value), grad + prior - self._pull * self._anchor, blocks, errors, slopes, transforms)

    @one_blas_thread
    def descend(
        self, x: Floats, steps: int, tolerance: float, progress: Callable[[int, int], None]
    ) -> tuple[Floats, bool]:
        """Gauss-Newton steps, each to the minimum of a quadratic in positive weights. Also says if they converged."""
        local, near = self._local(x), False
        for done in range(steps):
            chain = ChainQuadratic(self._spans, self._exposure, local.blocks, self._prior)
            best = chain.minimum(x, local.grad, _BARRIER, near)
            move = best - x
            promised = _BARRIER * np.log(best / x).sum() - (move * (local.grad + chain @ move / 2)).sum()
            for length in 0.5 ** np.arange(12):
                if (trial := self._local(x + length * move)).value < local.value:
                    x, local = x + length * move, trial
                    break
            else:
                return x, promised <= 1e-5 * (local.value + 1)
            if promised <= tolerance * (local.value + 1):
                return x, True
            near = promised < 1e-3 * local.value
            progress(done + 1, done + 5)
        return x, False

    @one_blas_thread
    def risk(self, x: Floats, gradients: Floats) -> Floats:
        """[quotes, ...]: the derivatives in the quoted vols of what has these `gradients` in the variance rates."""
        targets, kernel, local, scale = self.targets, self.kernel, self._local(x), self._scale(self.targets.vol)
        _, pulls = self.loss.shape(local.errors)
        forces, stiff = self._strength * pulls * local.errors * scale, self._strength * pulls**3 * scale**2
        blocks = []
        for e, rows in enumerate(kernel.rows):
            exponents, slopes = self._exponents[:, : kernel.sizes[e]], local.slopes[rows]
            bending = exponents * kernel.pulled_back(e, forces[rows]) * local.transforms[e, : kernel.sizes[e]]
            blocks.append(slopes.T * stiff[rows] @ slopes + (bending @ exponents.T).real)
        chain = ChainQuadratic(self._spans, self._exposure, np.array(blocks), self._prior)
        adjoint = chain.solve(_BARRIER / x**2, gradients * self.unit[..., None])
        moves = np.tensordot(self._exposure, adjoint, 1)

        def force(shift: float) -> Floats:
            terms = 1.0, targets.strike, targets.maturity, 1.0, targets.strike > 1
            rise = black_price(targets.vol + shift, *terms) - black_price(targets.vol, *terms)
            errors = (shifted := self._scale(targets.vol + shift)) * (local.errors / scale - rise)
            return self._strength * self.loss.shape(errors)[1] * errors * shifted

        pushes = (force(-1e-6) - force(1e-6)) / 2e-6
        direct = np.concatenate([local.slopes[rows] @ moves[e] for e, rows in enumerate(kernel.rows)])
        return pushes[:, None] * direct + self._through_units(x, adjoint)

    def _through_units(self, x: Floats, adjoint: Floats) -> Floats:
        """The rest of `risk`. The prior, the barrier and the least diffusion are in units that follow the quotes."""
        kernel, whole = self.kernel, x + self._least
        prior = (self._prior @ x.reshape(-1)).reshape(x.shape) - self._pull * self._anchor - _BARRIER / x
        held = self._pull * (self._anchor + self._least) if np.ndim(self._anchor) else 0.0
        own = prior + _BARRIER / x**2 * whole - held
        tied = (self._prior @ adjoint.reshape(x.size, -1)).reshape(adjoint.shape)
        in_logs = (own[..., None] * adjoint + whole[..., None] * tied).sum(1)
        shares = np.array([np.interp(self.ends, kernel.times, one) for one in np.eye(len(kernel.times))])
        in_vols = shares @ (2 * in_logs / np.sqrt(self.unit))
        return np.concatenate([np.outer(*pair) for pair in zip(kernel.vol_slopes, in_vols, strict=True)])
