"""A traced program, cut into pieces that compile sooner than the whole.

Compiling costs about the same for each kernel, and most kernels run once, on a few numbers. Those are not optimised.
The pieces compile side by side. The loop over time sees a model only as numbers, so families of models share it.
"""

import hashlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array

Equations = list[core.JaxprEqn]

_LOOP_WORK = 2e6  # numbers computed. A program with no such loop is quick, and is best started only once.
_UNOPTIMISED_SHARE = 1 / 1000  # of the most work that the program can do, which is several times the usual

_compiled: weakref.WeakValueDictionary[bytes, jax.stages.Compiled] = weakref.WeakValueDictionary()


class _Piece(NamedTuple):
    program: Future[jax.stages.Compiled]
    inputs: list[core.Var]
    outputs: list[Any]


def in_pieces(traced: core.ClosedJaxpr, options: dict[str, Any], hasty: dict[str, Any]) -> Callable[..., list[Array]]:
    """A function of the traced one's flat arguments. The light pieces get the `hasty` compiler options."""
    jaxpr, pieces = traced.jaxpr, list[_Piece]()
    constants, wanted = dict(zip(jaxpr.constvars, traced.consts, strict=True)), list(jaxpr.outvars)
    groups = [(jaxpr.eqns, False)] if jaxpr.effects else _grouped(_ancestors(jaxpr.eqns, _variables(wanted)))
    with ThreadPoolExecutor() as pool:
        for equations, light in reversed(groups):
            made = {variable for equation in equations for variable in equation.outvars}
            outputs = [variable for variable in _variables(wanted) if variable in made] if pieces else list(wanted)
            used = _variables([*(atom for equation in equations for atom in equation.invars), *outputs])
            fixed = {variable: constants[variable] for variable in used if variable in constants}
            inputs = [variable for variable in used if variable not in made and variable not in fixed]
            part = jaxpr.replace(
                constvars=list(fixed),
                invars=inputs,
                outvars=outputs,
                eqns=equations,
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            lowered = _lowered(core.ClosedJaxpr(part, list(fixed.values())))
            pieces.insert(0, _Piece(pool.submit(_compile, lowered, hasty if light else options), inputs, outputs))
            wanted = [*(wanted if len(pieces) > 1 else ()), *inputs]
    arguments = jaxpr.invars

    def run(*arrays: Array) -> list[Array]:
        known = dict(zip(arguments, arrays, strict=True))
        for program, inputs, outputs in pieces[:-1]:
            known.update(zip(outputs, program.result()(*(known[variable] for variable in inputs)), strict=True))
        return pieces[-1].program.result()(*(known[variable] for variable in pieces[-1].inputs))

    return run


def _lowered(part: core.ClosedJaxpr) -> jax.stages.Lowered:
    def piece(*arrays: Array) -> list[Array]:
        return core.jaxpr_as_fun(part)(*arrays)

    return jax.jit(piece).lower(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in part.in_avals))


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    key = hashlib.sha256(f"{options}{lowered.in_avals}{lowered.as_text()}".encode()).digest()
    if (program := _compiled.get(key)) is None:
        _compiled[key] = program = lowered.compile(options)
    return program


def _variables(atoms: Sequence[Any]) -> dict[core.Var, None]:
    """In order, with no literals and no repeats."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, core.Var))


def _ancestors(equations: Equations, results: Any) -> Equations:
    needed, kept = set(results), []
    for equation in reversed(equations):
        if not needed.isdisjoint(equation.outvars):
            needed.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _around(equations: Equations, marked: set[int]) -> tuple[Equations, Equations, Equations]:
    """Those that need no marked equation; the marked and all between them; and those that no marked one needs."""
    before, later, tainted = list[core.JaxprEqn](), list[core.JaxprEqn](), set[core.Var]()
    for equation in equations:
        follows = id(equation) in marked or not tainted.isdisjoint(_variables(equation.invars))
        (later if follows else before).append(equation)
        tainted.update(equation.outvars if follows else ())
    within = _ancestors(later, (result for each in later if id(each) in marked for result in each.outvars))
    taken = set(map(id, within))
    return before, within, [equation for equation in later if id(equation) not in taken]


def _work(equation: core.JaxprEqn) -> float:
    """How many numbers it computes, at most."""
    inner: Iterator[core.Jaxpr] = core.jaxprs_in_params(equation.params)
    nested = sum(_work(each) for jaxpr in inner for each in jaxpr.eqns)
    return nested * equation.params.get("length", 1) or sum(getattr(v.aval, "size", 0) for v in equation.outvars)


def _grouped(equations: Equations) -> list[tuple[Equations, bool]]:
    """The pieces in order, and whether each is light."""
    work = {id(equation): _work(equation) for equation in equations}
    loops = {id(each) for each in equations if each.primitive.name == "scan" and work[id(each)] > _LOOP_WORK}
    if not loops:
        return [(equations, False)]
    ranked = np.sort(list(work.values()))
    most = ranked[np.searchsorted(ranked.cumsum(), _UNOPTIMISED_SHARE * ranked.sum())]
    first, heavy, last = _around(equations, loops | {key for key, amount in work.items() if amount >= most})
    groups = [(first, True), *((group, False) for group in _around(heavy, loops)), (last, True)]
    return [(group, light) for group, light in groups if group]
