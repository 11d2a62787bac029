"""Contracts, grouped by structure and cut into batches of one shape.

A block is a strip of strikes that one solve serves. Its width, and the blocks in a batch, depend on the structure
alone. So memory does not grow with the book, and every book reuses the same compiled programs.
"""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...contracts.european import European
from ...contracts.payoffs import Put
from ...engine.accuracy import Accuracy
from ...engine.valuation import in_units, scales, summed_payoff
from ...fields import as_array, is_traced, raise_invalid
from ...inputs import check_combination, prepare
from ...market import Market
from ...models.base import Model
from ...models.regimes import asset_count
from ...processes import process_of
from .sharding import GREEKS, BatchPricer, Numbers
from .sheets import STRIPS
from .terms import RowTerms, Structure, one

MAX_STRUCTURES = 200

_SUM_SHAPE = (16, 32)  # blocks on each device, and strikes in each, where a block costs under a millisecond
_STRIP_SHAPE = (1, 64)
_SOLVE_SHAPE = (1, 1)
_IN_FLIGHT = 4


class Priced(NamedTuple):
    numbers: dict[str, np.ndarray]
    """For each row: the price; the `error` and that `allowed` of the worst `watched` number; and the Greeks."""
    refusals: dict[int, str]
    """Why the model cannot price a row."""


def checked(model: Model, market: Market, accuracy: Accuracy, devices: Any) -> tuple[Model, Market]:
    """Refuse what would fail for every row."""
    option, model, market = prepare(European(Put(as_array(1)), as_array(1)), model, market, accuracy)
    if is_traced((model, market)):
        raise ValueError("price_book cannot run under jit, grad or vmap. Use price on arrays of strikes there.")
    if asset_count(model) > 1 or market.spot.ndim:
        raise ValueError("A book needs a model of one asset and a market with one spot. Use price for several.")
    raise_invalid((model, market))
    check_combination(option, model, market)
    process_of(model, market)
    if devices is not None:
        listed = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
        if not (listed and 0 < len(devices) == len(set(devices))):
            raise ValueError(f"devices must list different JAX devices, as jax.devices()[:2] does, got {devices!r}.")
    return model, market


def price_all(
    contracts: list[RowTerms | None],
    model: Model,
    market: Market,
    accuracy: Accuracy,
    greeks: bool,
    devices: "Sequence[jax.Device] | None",
    progress: Callable[[int, int], None] | None,
) -> Priced:
    """Each distinct contract is priced once."""
    places = {contract: k for k, contract in enumerate(dict.fromkeys(filter(None, contracts)))}
    groups = _group(list(places))
    pricer = BatchPricer(model, market, accuracy, greeks, devices)
    # The extra entry stays NaN, for the rows that hold no contract.
    numbers: dict[str, np.ndarray] = collections.defaultdict(lambda: np.full(len(places) + 1, np.nan))
    refusals: dict[int, str] = {}
    done = 0

    for (structure, _), strips in groups.items():
        try:
            count, width = _shape(next(iter(strips.values()))[0], model, market, accuracy)
            running = _run(pricer, structure, _batches(strips, count * pricer.mesh.size, width))
            first = next(running)
        except ValueError as error:  # a contract that this model does not support, or too large a grid
            refusals |= {places[contract]: str(error) for strip in strips.values() for contract in strip}
            continue
        for members, finish in itertools.chain([first], running):
            real = np.arange(width) < np.array([len(block) for block in members])[:, None]
            where = [places[contract] for block in members for contract in block]
            for name, values in finish().items():
                numbers[name][where] = np.asarray(values)[: len(members)][real]
            done += len(where)
            if progress is not None:
                progress(done, len(places))

    for contract, place in places.items():
        if place not in refusals and np.isnan(numbers["price"][place]):
            try:
                model.check_time(float(one(contract).maturity))
            except ValueError as error:
                refusals[place] = str(error)
    rows = [len(places) if contract is None else places[contract] for contract in contracts]
    names = ["price", "error", "allowed", "watched", *(name for name in GREEKS if name in numbers)]
    return Priced(
        {name: numbers[name][rows] for name in names},
        {row: refusals[place] for row, place in enumerate(rows) if place in refusals},
    )


Strips = dict[Any, list[RowTerms]]
Batch = tuple[list[list[RowTerms]], dict[str, np.ndarray]]
Started = tuple[list[list[RowTerms]], Callable[[], Numbers]]


def _group(contracts: list[RowTerms]) -> dict[tuple[Structure, Any], Strips]:
    """By what needs a program of its own, and then by what needs a solve of its own."""
    groups: dict[tuple[Structure, Any], Strips] = {}
    for contract in contracts:
        sizes = tuple((name, len(value) if isinstance(value, tuple) else 0) for name, value in contract.schedule)
        groups.setdefault((contract.structure, sizes), {}).setdefault(contract.schedule, []).append(contract)
    if len(groups) > MAX_STRUCTURES:
        raise ValueError(
            f"The book has {len(groups):,} structures, over the limit of {MAX_STRUCTURES}: each kind of contract, and "
            "each count of its dates, is compiled by itself. Split the book."
        )
    return groups


def _shape(contract: RowTerms, model: Model, market: Market, accuracy: Accuracy) -> tuple[int, int]:
    option = one(contract)
    check_combination(option, model, market)
    process = process_of(model, market)
    if summed_payoff(option, process, market, accuracy) is not None:
        return _SUM_SHAPE
    reduces = contract.structure.style in STRIPS and scales(process, market)
    shares = reduces or in_units(option, process, market)[0] is not option
    return _STRIP_SHAPE if shares else _SOLVE_SHAPE


def _batches(strips: Strips, count: int, width: int) -> Iterator[Batch]:
    """The last contract of a short block, and the last block of a short batch, are repeated to fill it."""
    blocks = [strip[k : k + width] for strip in strips.values() for k in range(0, len(strip), width)]
    for start in range(0, len(blocks), count):
        members = blocks[start : start + count]
        full = [block + block[-1:] * (width - len(block)) for block in members + members[-1:] * (count - len(members))]
        arrays = {
            name: np.array([block[0].schedule[k][1] for block in full])
            for k, (name, _) in enumerate(full[0][0].schedule)
        }
        arrays["strike"] = np.array([[contract.strike for contract in block] for block in full])
        arrays["cash"] = np.array([[contract.cash for contract in block] for block in full])
        yield members, arrays


def _run(pricer: BatchPricer, structure: Structure, batches: Iterator[Batch]) -> Iterator[Started]:
    """A few batches are started ahead, so that the devices work while the next is laid out."""
    started: collections.deque[Started] = collections.deque()
    for members, arrays in batches:
        started.append((members, pricer(structure, arrays)))
        if len(started) == _IN_FLIGHT:
            yield started.popleft()
    yield from started
