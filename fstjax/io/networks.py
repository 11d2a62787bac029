"""A network inside a user's model as JSON: its Equinox modules field by field, and its activations by name."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_ACTIVATIONS = "celu elu gelu leaky_relu mish relu selu sigmoid silu softplus softmax squareplus tanh"
_FUNCTIONS = {name: getattr(jax.nn, name) for name in _ACTIVATIONS.split()} | {"sin": jnp.sin, "exp": jnp.exp}
_FUNCTIONS |= {
    f"MLP.{name}": inspect.signature(eqx.nn.MLP).parameters[name].default for name in ("activation", "final_activation")
}


def descendants(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield child
        yield from descendants(child)


def unchecked(kind: type, fields: dict[str, Any]) -> Any:
    """An instance with these fields, for a class whose constructor takes something else, such as a random key."""
    if set(fields) != (names := {field.name for field in dataclasses.fields(kind)}):
        raise ValueError(f"{kind.__name__} has the fields {', '.join(sorted(names))}, not those that were saved.")
    made: Any = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(made, name, value)
    return made


def described(item: Any, place: str) -> Any:
    """Plain dicts, lists and numbers. `place` names the item in an error."""
    if isinstance(item, eqx.Module) and not any(item is function for function in _FUNCTIONS.values()):
        fields = {f.name: described(getattr(item, f.name), f"{place}.{f.name}") for f in dataclasses.fields(item)}
        return {"module": type(item).__name__, "fields": fields}
    if isinstance(item, list | tuple):
        return {"list" if isinstance(item, list) else "tuple": [described(part, place) for part in item]}
    if eqx.is_array(item):
        return {"array": np.asarray(item).tolist()}
    if item is None or isinstance(item, str | int | float):
        return item
    if name := next((name for name, function in _FUNCTIONS.items() if item is function), None):
        return {"function": name}
    raise ValueError(
        f"{place} cannot be written as JSON: it holds {item!r:.60}. Only numbers, arrays, Equinox modules and the "
        "activations of jax.nn can be. Call a function of your own from a method, in place of keeping it in a field."
    )


def rebuilt(data: Any) -> Any:
    """The inverse of `described`. A class must be defined already: the text never chooses what is imported."""
    match data:
        case {"module": name, "fields": dict(fields)}:
            kinds = {
                kind.__name__: kind for kind in descendants(eqx.Module) if not kind.__module__.startswith("fstjax")
            }
            if str(name) not in kinds:
                raise ValueError(f"Unknown module {name!r}. Import its class first.")
            return unchecked(kinds[name], {key: rebuilt(part) for key, part in fields.items()})
        case {"list": list(parts)} | {"tuple": list(parts)}:
            return (list if "list" in data else tuple)(map(rebuilt, parts))
        case {"array": values}:
            return jnp.asarray(np.array(values))
        case {"function": str(name)} if name in _FUNCTIONS:
            return _FUNCTIONS[name]
        case dict() | list():
            raise ValueError(f"A saved network has a part that cannot be read: {data!r:.60}.")
    return data
