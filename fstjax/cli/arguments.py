"""From the text of flags to the JSON form of models, markets and contracts."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from ..io import documents
from .support import MODEL_NAMES, number

MOST_VALUES = 100_000


def numbers(texts: list[str], flag: str) -> list[float]:
    """Comma-separated numbers and `first:last:step` ranges, from one or more uses of a flag."""
    values: list[float] = []
    for item in ",".join(texts).split(","):
        parts = [number(part, flag) for part in item.split(":")]
        if len(parts) == 1:
            values += parts
        elif len(parts) == 3 and parts[2] > 0 and 0 <= (count := (parts[1] - parts[0]) / parts[2]) < MOST_VALUES:
            values += [round(parts[0] + k * parts[2], 12) for k in range(math.floor(count + 1e-9) + 1)]
        else:
            raise ValueError(
                f"{flag} needs numbers, or a rising range first:last:step of under {MOST_VALUES:,} values, "
                f"got {item!r}."
            )
    return values


def json_object(text: str, flag: str) -> dict[str, Any]:
    """JSON given in the flag itself, or in the file that it names."""
    inline = text.lstrip().startswith("{")
    if not inline and not os.path.isfile(text):
        raise ValueError(f"{flag} needs JSON text or a JSON file, and there is no file {text[:200]!r}.")
    try:
        data = documents.parse(text if inline else Path(text).read_bytes())
    except ValueError as error:
        raise ValueError(f"{flag} is not valid JSON: {str(error).removesuffix('.')}.") from error
    if not isinstance(data, dict):
        raise ValueError(f'{flag} must hold one JSON object, such as {{"type": ...}}.')
    return data


def saved_fit(path: str) -> dict[str, Any]:
    fit = json_object(path, "--fit")
    if not all(isinstance(fit.get(key), dict) for key in ("model", "market")):
        raise ValueError(
            f"{path} is not a saved fit: it lacks a model or a market. Make one with fstjax calibrate --out."
        )
    return fit


def named_fits(texts: list[str]) -> list[tuple[str, str]]:
    """Each fit's name, which may be empty, and its path."""
    parts = ((text, *text.partition("=")) for text in texts)
    return [(name, path) if mark and not Path(text).exists() else ("", text) for text, name, mark, path in parts]


def loaded_fits(named: list[tuple[str, str]], local_vol: bool) -> list[Any]:
    from fstjax.calibration.fit import Fit

    fits = [(name, Fit.load(path)) for name, path in named]
    renamed = (
        dataclasses.replace(fit, source=fit.source | {"underlying": name}) if name else fit for name, fit in fits
    )
    return [fit.local_volatility() if local_vol else fit for fit in renamed]


def model_terms(name: str | None, parameters: list[str], fit: dict[str, Any]) -> dict[str, Any]:
    if name is None and not fit:
        raise ValueError(
            "No model: pass --fit fit.json, or --model with its parameters, as --model black-scholes -p sigma=0.2."
        )
    if name is None:
        terms = dict(fit["model"])
    elif name.lower() in MODEL_NAMES:
        terms = {"type": MODEL_NAMES[name.lower()]}
    elif name.lstrip().startswith("{") or Path(name).suffix or os.path.exists(name):
        terms = json_object(name, "--model")
    else:
        raise ValueError(f"--model must be JSON or one of {', '.join(MODEL_NAMES)}, got {name[:200]!r}.")
    for item in filter(None, ",".join(parameters).split(",")):
        key, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"--param needs NAME=VALUE, such as sigma=0.2, got {item!r}.")
        terms[key.strip().replace("-", "_")] = number(value, f"--param {key}")
    return terms


def refuse_unused(reason: str, **flags: object) -> None:
    """A flag that would have no effect is an error: the price would not be the one that was asked for."""
    for name, value in flags.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no effect {reason}.")
