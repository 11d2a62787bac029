"""A quadratic in positive numbers whose running sums are what the quotes see. In those sums its matrix is banded."""

import numpy as np
from scipy import linalg, sparse

from ...quotes.black import Floats

_MOST_STEPS = 60


class ChainQuadratic:
    """The Hessian in x[piece, column] of a sum over expiries and a `prior` between neighbouring pieces.

    Expiry e sees `exposure[e] @ x`, and adds `blocks[e]` in those numbers. Piece p adds `spans[p] * x[p]` to the sums.
    """

    def __init__(self, spans: Floats, exposure: Floats, blocks: Floats, prior: sparse.sparray) -> None:
        self._spans, (pieces, width) = spans[:, None], (len(spans), blocks.shape[-1])
        differences = (np.eye(pieces) - np.eye(pieces, k=-1)) / self._spans
        seen = exposure @ differences
        seen, apart = (sparse.kron(sparse.csr_array(a), sparse.eye_array(width)) for a in (seen.round(9), differences))
        by_expiry = sparse.block_diag([sparse.coo_array(block) for block in blocks])
        lower = sparse.tril(seen.T @ by_expiry @ seen + apart.T @ prior @ apart).tocoo()
        self._bands = np.zeros((min(2 * width + 2, pieces * width), pieces * width))
        self._bands[lower.row - lower.col, lower.col] = lower.data
        self._exposure, self._blocks, self._prior = exposure, blocks, prior

    def __matmul__(self, x: Floats) -> Floats:
        pulls = np.einsum("eij,ej->ei", self._blocks, self._exposure @ x)
        return self._exposure.T @ pulls + (self._prior @ x.reshape(-1)).reshape(x.shape)

    def solve(self, diagonal: Floats, right: Floats) -> Floats:
        """(Hessian + diagonal)^-1 right. That may have further axes."""
        width, stiffness, bands = diagonal.shape[1], (diagonal / self._spans**2).reshape(-1), self._bands.copy()
        bands[0] += stiffness * (1 + 1e-14)
        if len(diagonal) > 1:
            bands[0, :-width] += stiffness[width:]
            bands[width, :-width] -= stiffness[width:]
        spans = self._spans.reshape(-1, *(1,) * (right.ndim - 1))
        loads = -np.diff(right / spans, axis=0, append=0).reshape(diagonal.size, -1)
        try:
            sums = linalg.solveh_banded(bands, loads, lower=True, check_finite=False)
        except linalg.LinAlgError:  # not positive definite, as a full Hessian need not be to rounding
            upper = [np.roll(band, k) for k, band in enumerate(bands)][:0:-1]
            sums = linalg.solve_banded((len(bands) - 1,) * 2, np.vstack([*upper, bands]), loads)
        return np.diff(sums.reshape(right.shape), axis=0, prepend=0) / spans

    def minimum(self, start: Floats, grad: Floats, barrier: float, near: bool) -> Floats:
        """Of the quadratic with this gradient at `start`, less `barrier` times the sum of log x.

        It follows the primal-dual path, from well inside unless the start is `near` the answer.
        """
        x = start if near else start + 0.01
        dual = barrier / x if near else np.abs(grad) + 0.01 * np.abs(grad).mean() + barrier / x
        for _ in range(_MOST_STEPS):
            target = max(0.15 * float((x * dual).mean()), barrier)
            move = self.solve(dual / x, target / x - grad - self @ (x - start))
            dual_move = target / x - dual - dual * move / x
            length = min(_room(x, move), _room(dual, dual_move))
            x, dual = x + length * move, dual + length * dual_move
            if target == barrier and length == 1 and np.abs(move / x).max() < 1e-3:
                break
        return x


def _room(x: Floats, move: Floats) -> float:
    return 0.995 / max(float((-move / x).max()), 0.995)
