"""Steps of a process whose state is not the log of the spot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen, in_turn, when
from ..market import DATE_TOLERANCE
from ..numerics.elementary import inverse
from ..processes import Process
from .joint import cholesky, normals
from .samplers import Move, Sampler, Tabulated
from .uniforms import Draw

_FARTHEST = 1e-12  # the chance of the states at which a dividend's drop must stop


class Gaussian(Sampler):
    """For a process with no jumps. Its exponent at a few frequencies gives the mean and the covariance of a step."""

    def __init__(self, process: Process, starts: Array, ends: Array) -> None:
        self.draws, eye = process.assets, np.eye(process.assets)
        operator = process.operator(jnp.asarray(eye[:, :, None] + eye[:, None, :], complex))

        def tables(span: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            logs = operator.driftless(*span)[0, 0]
            variances = -logs.real.diagonal() / 2
            covariance = -logs.real - (variances + variances[:, None]) / 2
            return logs.imag.diagonal() / 2, cholesky(covariance), jnp.exp(-process.carry.accrued(*span)[0][0])

        self.tables = in_turn(tables, (starts, ends))

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        mean, root, discount = tables
        return Move((), mean[:, None] + normals(draw, 0, root), discount)


class Mapped(Sampler):
    """Its hidden state is the process's own, and each spot over its forward."""

    process: Process
    moves: Sampler
    limits: Float[Array, "assets 2"]

    def __init__(self, process: Process, starts: Array, ends: Array) -> None:
        moves = (Tabulated if process.has_jumps else Gaussian)(process, starts, ends)
        self.process, self.moves, self.draws = process, moves.without_tables(), moves.draws
        self.limits = frozen(process).state_range(frozen(ends[-1]), jnp.asarray(_FARTHEST))
        interest, payout = jax.vmap(process.carry.accrued)(starts, ends)
        growths = jnp.exp(interest[:, None] - payout) + 0 * process.cut_off(ends[-1])  # NaN if it has no such paths
        self.tables = starts, ends, growths, moves.tables

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        states = jnp.zeros((self.process.assets, len(draw(0))))
        return (states, states + 1), 1.0

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        """Its `logs` are the states after the step."""
        process, (start, end, _, own), states = self.process, tables, hidden[0]
        is_knot = (jnp.abs(process.knots - start) <= DATE_TOLERANCE).any() & (start > DATE_TOLERANCE)
        states = when(is_knot, lambda: process.restarted(states, start), states)
        move = self.moves.step((), own, draw)
        return move._replace(logs=process.drifted(states, end - start) + move.logs)

    def advance(
        self, hidden: Any, spots: Array, tables: Any, draw: Draw, kept: Array, cash: Array
    ) -> tuple[Any, Array, ArrayLike]:
        (_, end, growth, _), (_, states, weight) = tables, self.step(hidden, tables, draw)
        forwards, relative = kept * growth * spots / hidden[1], self.process.relative_spots(states, end)
        after, (low, high) = jnp.maximum(forwards - cash, 1e-9 * forwards), self.limits[0]

        def dropped() -> tuple[Array, Array]:
            """The state falls to that which stands for the spot less the cash."""

            def at(shares: Array) -> Array:
                return self.process.relative_spots((low + (high - low) * shares).reshape(1, -1), end).reshape(
                    shares.shape
                )

            shares = inverse(at, (forwards * relative - cash) / after)
            return low + (high - low) * shares, at(shares)

        hidden = when(self.process.assets == 1 and cash > 0, dropped, (states, relative))
        return hidden, after * hidden[1], weight
