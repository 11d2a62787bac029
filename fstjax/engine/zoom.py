"""Finer nodes round the spot, for a step in the value that no diffusion smooths.

Rare large jumps make the window wide, while over a day the step stays sharper than any cell of such a window. A narrow
window gets those jumps wrong, but equally so whatever its spacing. So the change from a narrow solve on the wide one's
nodes, to one on far finer nodes, is what the wide solve lacks.
"""

import copy
import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import frozen
from .problem import Problem
from .rollback import solve_problem
from .schemes import Scheme
from .sizing.plan import ZOOM, Candidates


def _narrowed(problem: Problem, centre: Array, parts: int) -> Problem:
    """On the cells round the log-spot `centre`, each cut into `parts`. A barrier stays midway between two nodes."""
    wide, narrow = problem.axes, copy.copy(problem)
    cells = problem.plan.zoomed_cells
    first = jnp.round(frozen((centre - wide.origin) / wide.spacing) - cells / 2)
    origin = wide.origin + wide.spacing * (first - (1 - 1 / parts) / 2)
    narrow.axes = dataclasses.replace(wide, origin=origin, spacing=wide.spacing / parts, points=cells * parts)
    narrow.plan = dataclasses.replace(problem.plan, sizes=(cells * parts,))
    narrow.candidates = Candidates(narrow.plan, 0)
    return narrow


def refinement_near(kind: type[Scheme], problem: Problem, centre: Array, spot: Array) -> Float[Array, "3 states"]:
    """What to add to each reading at the spot. It is 0 unless that is near the log-spot `centre`."""
    problems = [_narrowed(problem, centre, parts) for parts in (1, ZOOM)]
    is_near = jnp.abs(problems[0].axes.position(spot[0]) / problems[0].plan.points - 0.5) < 0.2
    at = jnp.where(is_near, spot, jnp.exp(centre))
    coarse, fine = (solve_problem(kind, narrow).today(at, problem.known(at)) for narrow in problems)
    return jnp.where(is_near, fine - coarse, 0.0)
