"""Models, markets and contracts as JSON: each is its constructor call, `{"type": "Put", "strike": 100.0}`."""

import dataclasses
import inspect
import json
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np

import fstjax

from .._jax.arrays import on_host
from ..fields import BUILT_IN, Checked, as_array
from . import documents, networks

FORMAT_VERSION = 2
"""The newest format that this version reads. Text without a `format_version` is version 1."""

_NETWORK = "Network"


def to_dict(item: Any) -> Any:
    """An object as plain dicts, lists and numbers, which `from_dict` rebuilds.

    Args:
        item: A model, market, payoff, contract or portfolio, or a list or dict of them. Each becomes its constructor
            call: its class's name under "type", and then its fields, with arrays as nested lists.

    Raises:
        ValueError: It holds a function, as `Payoff(function)` does. A network in a model, with its activations, is
            written.
    """
    if isinstance(item, Checked):
        fields = {f.name: _field(item, f.name) for f in dataclasses.fields(item) if f.init}
        return {"type": type(item).__name__, **fields}
    if isinstance(item, eqx.Module) and isinstance(item, Iterable):  # a list of models, held as a few arrays
        item = list(on_host(item))
    if isinstance(item, list | tuple):
        return [to_dict(part) for part in item]
    if isinstance(item, dict):
        return {key: to_dict(part) for key, part in item.items()}
    if callable(item):
        raise ValueError("A function cannot be written as JSON. Keep Payoff(function) in code, and save the rest.")
    return item if item is None or isinstance(item, str) else np.asarray(item).tolist()


def _field(owner: Checked, name: str) -> Any:
    value = getattr(owner, name)
    if isinstance(owner, fstjax.Model) and type(owner) not in BUILT_IN and _is_network(value):
        return {"type": _NETWORK, "parts": networks.described(value, f"{type(owner).__name__}.{name}")}
    return to_dict(value)


def _is_network(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_network, value))
    return callable(value) or (isinstance(value, eqx.Module) and not isinstance(value, Checked))


def from_dict(data: Any) -> Any:
    """The object that `to_dict` described, with every field checked as its constructor checks it.

    Args:
        data: Plain dicts, lists and numbers. Lists, and dicts without a "type", are rebuilt entry by entry. A class of
            your own must be imported first.

    Raises:
        ValueError: A type or a field is unknown, missing or invalid, or the format is newer than this version reads.
    """
    documents.check_depth(data)
    return _built(data)


def _built(data: Any) -> Any:
    if isinstance(data, list):
        return [_built(part) for part in data]
    if not isinstance(data, dict):
        return data
    if (version := data.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"format_version is {version!r}, but this fstjax reads up to {FORMAT_VERSION}. Upgrade fstjax."
        )
    if data.get("type") == _NETWORK:
        return networks.rebuilt(data.get("parts"))
    fields = {key: _built(part) for key, part in data.items() if key != "type"}
    if "type" not in data:
        return fields
    fields.pop("format_version", None)
    kind = class_named(data["type"])
    accepted = [f for f in dataclasses.fields(kind) if f.init]
    names = [f.name for f in accepted]
    missing = [f.name for f in accepted if f.name not in fields and f.default is f.default_factory]
    unknown = [name for name in fields if name not in names]
    if missing or unknown:
        problem = f"has no field {unknown[0]!r}" if unknown else f"needs the field {missing[0]!r}"
        raise ValueError(f"{kind.__name__} {problem}. Its fields are: {', '.join(names) or 'none'}.")
    try:
        return _made(kind, fields)
    except TypeError as error:
        raise ValueError(f"{kind.__name__} has a field of the wrong kind: {error}.") from error


def _made(kind: type, fields: dict[str, Any]) -> Any:
    """A user's model may have plain fields that are arrays, or a constructor that does not take its fields."""
    if kind in BUILT_IN or not issubclass(kind, fstjax.Model):
        return kind(**fields)
    arrays = {f.name for f in dataclasses.fields(kind) if "Array" in str(f.type) and not f.metadata.get("static")}
    fields = {
        name: as_array(value) if name in arrays and isinstance(value, list) else value for name, value in fields.items()
    }
    try:
        inspect.signature(kind).bind(**fields)
    except TypeError:
        ranged = {name: as_array(fields[name]) for name in kind.ranges()}
        (made := networks.unchecked(kind, fields | ranged)).__check_init__()
        return made
    return kind(**fields)


def class_named(name: Any) -> type:
    """The class that a `type` entry names. It must be defined already: the text never chooses what is imported."""
    exported = [getattr(fstjax, each) for each in dir(fstjax)]
    public = [kind for kind in exported if isinstance(kind, type) and issubclass(kind, Checked)]
    bases = {base for kind in public for base in kind.__mro__[1:]}
    # The public classes come last, so that another of the same name cannot change what a saved file means.
    kinds = (
        kind for kind in (*networks.descendants(Checked), *public) if kind not in bases and not inspect.isabstract(kind)
    )
    known = {kind.__name__: kind for kind in kinds}
    if not isinstance(name, str) or name not in known:
        listed = ", ".join(sorted(each for each in known if not each.startswith("_")))
        raise ValueError(f"Unknown type {name!r}. Import its class first, or use one of: {listed}.")
    return known[name]


def to_json(item: Any, *, indent: int | None = None) -> str:
    """An object as JSON text, in which numbers keep every digit.

    Args:
        item: As for `to_dict`.
        indent: The spaces for each level of nesting. The default is one line.
    """
    return json.dumps(to_dict(item), indent=indent, allow_nan=False)


def from_json(text: str | bytes) -> Any:
    """The object that `to_json` wrote. It raises as `from_dict` does, and on text that is not JSON.

    Args:
        text: The JSON itself, not the path of a file.
    """
    try:
        data = documents.parse(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"The text is not valid JSON: {error}.") from error
    return from_dict(data)
