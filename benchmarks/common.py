"""What the benchmarks share: the reference cases, and fair timing on a noisy machine."""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fstjax as fst

DATA = Path(__file__).parents[1] / "tests" / "data"
CASES = {case["id"]: case for name in ("prices", "paths") for case in json.loads((DATA / f"{name}.json").read_bytes())}
STRIKES = np.linspace(75, 125, 101)


def reference(name: str) -> tuple[tuple[Any, Any, Any], float]:
    """A reference case's (option, model, market), and its value."""
    option, model, market = (fst.from_dict(CASES[name][part]) for part in ("option", "model", "market"))
    return (option, model, market), CASES[name]["value"]


def call_strip(name: str) -> tuple[Any, Any, Any]:
    """European calls at `STRIKES`, with a reference case's maturity, model and market."""
    (option, model, market), _ = reference(name)
    return fst.European(fst.Call(STRIKES), option.maturity), model, market


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, awaited, and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def race(*works: Callable[[], Any], repeats: int = 11) -> list[float]:
    """Median warm seconds of each. They take turns, so that a change in the machine's load falls on all alike."""
    rounds = [[once(work)[1] for work in works] for _ in range(repeats + 1)]
    return np.median(rounds[1:], axis=0).tolist()
