"""Work taken out of a loop. XLA leaves it in if it lies under a branch."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from .control import varied


def hoisted(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function`, for arguments of the shapes of `like`. Whatever does not depend on them is computed now, once."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*varied(like))
    jaxpr, moving = traced.jaxpr, set(traced.jaxpr.invars)
    now, later = list[core.JaxprEqn](), list[core.JaxprEqn]()
    for equation in jaxpr.eqns:
        waits = any(isinstance(atom, core.Var) and atom in moving for atom in equation.invars)
        (later if waits else now).append(equation)
        moving.update(equation.outvars if waits else ())
    used = [*(atom for equation in later for atom in equation.invars), *jaxpr.outvars]
    kept = list(dict.fromkeys(atom for atom in used if isinstance(atom, core.Var) and atom not in moving))

    def part(constants: Any, **fields: Any) -> Callable[..., Any]:
        named = jaxpr.replace(**fields, debug_info=jaxpr.debug_info.with_unknown_names())
        return core.jaxpr_as_fun(core.ClosedJaxpr(named, constants))

    rest = part(part(traced.consts, invars=[], outvars=kept, eqns=now)(), constvars=kept, eqns=later)
    return lambda *arguments: jax.tree.unflatten(jax.tree.structure(shapes), rest(*jax.tree.leaves(varied(arguments))))
