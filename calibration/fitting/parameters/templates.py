"""From what the user asks for (a class or a model, and a number of regimes) to one model of the right structure."""

import dataclasses
import inspect
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

import fstjax as fst
from fstjax.fields import BUILT_IN
from fstjax.io.networks import unchecked

from ..events import without_events

_FITTABLE = (fst.LevyModel, fst.RegimeSwitching, fst.Heston, fst.Bates, fst.TransformModel, fst.MeanReverting)
_MOST_REGIMES = 6


def template(model: Any, regimes: int | None, switch_jumps: bool) -> tuple[fst.Model, bool]:
    """The model to lay out, and whether its values are the user's. If not, they are zeros that stand for nothing."""
    if regimes is not None and not (isinstance(regimes, numbers.Integral) and 1 <= regimes <= _MOST_REGIMES):
        raise ValueError(f"regimes must be a whole number from 1 to {_MOST_REGIMES}, got {regimes!r}.")
    parts: list[Any]
    if isinstance(model, fst.RegimeSwitching):
        parts = list(model.regimes)
    else:
        parts = list(model) if isinstance(model, Sequence) and not isinstance(model, str) else [model] * (regimes or 1)
    if regimes not in (None, len(parts)):
        raise ValueError(f"regimes is {regimes}, but the model given has {len(parts)}. Leave regimes out.")
    given = {not isinstance(part, type) for part in parts}
    if len(given) != 1:
        raise ValueError("The regimes must be all classes, or all models to start from.")
    for part in parts:
        _check(part if isinstance(part, type) else type(part), part, len(parts))
    if switch_jumps and len(parts) == 1:
        raise ValueError("Switch jumps need two or more regimes. Pass regimes=2 (--regimes 2).")

    size = len(parts)
    jumps: Any = np.zeros((size, size)) if switch_jumps else None
    if isinstance(model, fst.RegimeSwitching):
        own = jumps if model.switch_jumps is None else model.switch_jumps
        return fst.RegimeSwitching(model.regimes, model.generator, model.initial, own), True
    parts = [_blank(part) if isinstance(part, type) else part for part in parts]
    if size == 1:
        return parts[0], given.pop()
    # Unequal probabilities let regimes that start alike move apart.
    initial = np.arange(size, 0, -1) ** 2
    generator: Any = 1 - size * np.eye(size)
    return fst.RegimeSwitching(tuple(parts), generator, initial / initial.sum(), jumps), given.pop()


def _check(kind: type, part: Any, regimes: int) -> None:
    if kind is fst.RegimeSwitching:
        raise ValueError("Name the family of the regimes, as in calibrate(fst.Kou, surface, regimes=2).")
    if isinstance(part, fst.Sum) and regimes == 1:
        for factor in part._factors():
            if isinstance(factor, fst.Piecewise):
                raise ValueError("A Sum with pieces can be fitted only as overlay=True makes it: a model, then those.")
            _check(type(factor), factor, 1)
    elif not (issubclass(kind, _FITTABLE) or _has_own_process(kind)) or inspect.isabstract(kind):
        raise ValueError(f"The model must be a one-asset model or its class, such as fst.Kou, got {part!r}.")
    if regimes > 1 and issubclass(kind, fst.JumpMixture) and isinstance(part, type):
        raise ValueError("A mixture cannot be fitted as a regime. Use regimes of another family, with overlay=True.")
    if regimes > 1 and not issubclass(kind, fst.LevyModel):
        raise ValueError(f"{kind.__name__} cannot be a regime: regimes are Lévy models, such as Merton or Kou.")


def _has_own_process(kind: type) -> bool:
    return issubclass(kind, fst.Model) and kind not in BUILT_IN and "to_process" in vars(kind)


def _blank(kind: type[fst.Model]) -> Any:
    """An instance made without the constructor, since no valid values are known yet."""
    fields = {}
    for field in dataclasses.fields(kind):
        if field.name in kind.ranges():
            value: Any = np.zeros(np.asarray(field.default).shape)
        elif field.default is not dataclasses.MISSING and field.metadata.get("static"):
            value = field.default
        else:
            raise ValueError(
                f"{kind.__name__}.{field.name} has no declared range, so there is nowhere to start it. "
                f"Pass a {kind.__name__}(...) to start from, or declare the field with fst.parameter."
            )
        fields[field.name] = value
    return unchecked(kind, fields)


def likeliest_first(model: fst.Model) -> fst.Model:
    """Regimes of one family can be numbered in any order. This one makes fits comparable."""
    if not isinstance(model, fst.RegimeSwitching) or len({type(regime) for regime in model.regimes}) > 1:
        return model
    order = np.argsort(-np.asarray(model.initial), kind="stable")

    def sort(field: Any) -> Any:
        return None if field is None else np.asarray(field)[np.ix_(*[order] * field.ndim)]

    regimes = tuple(model.regimes[k] for k in order)
    return fst.RegimeSwitching(regimes, sort(model.generator), sort(model.initial), sort(model.switch_jumps))


def describe(model: fst.Model) -> str:
    if isinstance(model, fst.LocalVolatility):
        return f"{describe(model.model)}, local volatility"
    if isinstance(model, fst.MeanReverting):
        return f"{describe(model.driver)}, mean-reverting"
    core, jumps = without_events(model)
    if jumps:
        return f"{describe(core)}, {len(jumps)} event{'s' * (len(jumps) > 1)}"
    if isinstance(model, fst.Sum):
        return " + ".join(map(describe, model.models))
    if isinstance(model, fst.Piecewise):
        return f"{describe(model.models.families[0])}, piecewise"
    if not isinstance(model, fst.RegimeSwitching):
        return type(model).__name__
    families = " + ".join(dict.fromkeys(type(regime).__name__ for regime in model.regimes))
    return f"{families}, {len(model.regimes)} regimes" + ("" if model.switch_jumps is None else ", switch jumps")
