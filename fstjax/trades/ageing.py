"""`age`: a contract after a history of spots, and what it paid on the way."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._jax.arrays import on_host
from .._jax.promotion import standard_promotion
from ..contracts.base import Contract, defines
from ..contracts.delayed import Delayed
from ..contracts.fixings import History, MissingFixingError, State
from ..contracts.payments import Payment
from ..fields import is_traced, on_device, raise_invalid, refuse_calendar
from ..market import DATE_TOLERANCE, Market
from ..simulation.rules import has_path_rules, on_paths, path_rules
from .holdings import Holding, Portfolio, broadcasting_leaves, contract_shape, single_contracts
from .linear import Stock
from .resumed import Resumed
from .rolling import nearer, time_leaves

Payments = list[tuple[float, float]]
"""The time and the amount of each."""


@dataclasses.dataclass(frozen=True, eq=False)
class Aged:
    """What `age` gives.

    Attributes:
        contract: What is left, with its times counted from the new today. One that has ended is a `Payment` of 0.
        times: When something was paid, in years from the old today.
        payments: The amount at each of those times, in a last axis.
    """

    contract: Any
    times: Float[np.ndarray, " times"]
    payments: Float[np.ndarray, "... times"]

    @property
    def paid(self) -> Float[np.ndarray, "..."]:
        """The sum of the payments, with no interest."""
        return self.payments.sum(-1)


@standard_promotion()
def age(option: Holding, times: ArrayLike, spots: ArrayLike, *, years: float | None = None) -> Aged:
    """A contract or a portfolio as it is after a history of spots, and what it has paid.

    A barrier that is watched all the time is checked at every spot of the history. A right is taken not to have been
    used before the maturity.

    Args:
        option: A contract, your own included, or a `Portfolio`.
        times: In years from the option's today, increasing. They must include every fixing that has passed.
        spots: The spot at each, with a last axis of assets if there are several.
        years: The time that has passed. The default is the last of `times`. A date just then has happened only if
            `times` holds it.
    """
    if not isinstance(option, Holding):
        raise TypeError(f"option must be a contract such as European(Put(100), 1.0), got {option!r}.")
    if is_traced((option, times, spots, years)):
        raise ValueError("age needs concrete numbers, since they decide what is left. Call it outside jit and grad.")
    history = _history(times, spots, years)
    trades = option.options if isinstance(option, Portfolio) else single_contracts(option)
    left, flows = zip(*(_aged(trade, history) for trade in trades), strict=True)
    dates = np.unique([time for own in flows for time, _ in own])
    payments = np.zeros((len(trades), len(dates)))
    for row, own in zip(payments, flows, strict=True):
        for time, amount in own:
            row[np.searchsorted(dates, time)] += amount
    if isinstance(option, Portfolio):
        quantities = np.asarray(option.quantities)
        return Aged(Portfolio(left, quantities), dates, quantities @ payments)
    shape = contract_shape(option)
    return Aged(_joined(left, shape), dates, payments.reshape(*shape, len(dates)))


def fixing_times(contract: Contract, assets: int = 1) -> Float[np.ndarray, " times"]:
    """Every date at which a contract looks at the spot, in order."""
    if isinstance(contract, Delayed):
        return fixing_times(contract.contract, assets)
    if has_path_rules(contract):
        dates: list[Any] = [rule.dates for rule in path_rules(contract, jnp.ones(assets)).rules]
    else:
        dates = _declared_times(contract)
    return np.unique(np.concatenate([np.ravel(own) for own in [contract.maturity, *dates] if own is not None]))


def _history(times: Any, spots: Any, years: Any) -> History:
    refuse_calendar("times", times)
    refuse_calendar("years", years)
    times, spots = np.atleast_1d(np.asarray(times, float)), np.atleast_1d(np.asarray(spots, float))
    if times.ndim > 1 or not np.isfinite(times).all() or (times < 0).any() or (np.diff(times) <= 0).any():
        raise ValueError("times must be a list of years from the option's today, >= 0 and in increasing order.")
    if spots.ndim > 2 or len(spots) != len(times):
        raise ValueError(f"spots must have an entry for each of the {len(times)} times, got shape {spots.shape}.")
    if not (np.isfinite(spots) & (spots > 0)).all():
        raise ValueError("spots must all be finite numbers > 0. Leave out a time that has no spot.")
    last = times.max(initial=0.0)
    if years is not None and not last - DATE_TOLERANCE <= years < np.inf:
        raise ValueError(f"years must be no earlier than the last of the times, {last:.10g}, got {years!r}.")
    return History(times, spots[:, 0] if spots.shape[1:] == (1,) else spots, float(last if years is None else years))


def _aged(contract: Contract, history: History) -> tuple[Contract, Payments]:
    if isinstance(contract, Delayed):
        return _aged_with_lag(contract, history)
    if isinstance(contract, Stock):
        return contract, []
    if type(contract) is Payment:
        if not history.passed(contract.maturity):
            return _moved(contract, history), []
        return Payment(0.0, 0.0), [(float(contract.maturity), float(contract.amount))] * bool(contract.amount)
    try:
        return _aged_by_rules(contract, history)
    except MissingFixingError as error:  # it does not matter if no more depends on the spot by then
        earlier = history.times < error.time
        left, payments = _aged_by_rules(contract, History(history.times[earlier], history.spots[earlier], error.time))
        if type(left) is not Payment:
            raise
        left, last = _aged(Payment(left.amount, left.maturity + error.time), history)
        return left, payments + last


def _aged_by_rules(contract: Contract, history: History) -> tuple[Contract, Payments]:
    if history.times.size:
        contract.check_market(Market(history.spots[0]), history.spots[0].size)
    if not has_path_rules(contract) and not any(history.passed(own).any() for own in _declared_times(contract)):
        return _moved(contract, history), []
    first, state, payments = _lived(contract, history)
    if history.passed(_maturity(contract)):
        return Payment(0.0, 0.0), payments
    if defines(contract, "resumed"):
        left = contract.resumed(state, history)
    elif defines(contract, "fixing_rules"):
        left = Contract.resumed(contract, state, history)
    else:
        return _by_layers(contract, first, state, history), payments
    return Payment(0.0, 0.0) if left is None else _moved(left, history), payments


def _lived(contract: Contract, history: History) -> tuple[State, State, Payments]:
    """The state before the history and after it, and the payments between."""
    assets = int(np.prod(history.spots.shape[1:]))
    knows_today = history.times.size and history.times[0] <= DATE_TOLERANCE
    first, paid, rules = path_rules(contract, jnp.full(assets, history.spots[0] if knows_today else np.nan))
    live = history.times[history.times <= _maturity(contract) + DATE_TOLERANCE]
    agenda: list[tuple[Any, ...]] = []
    for rank, rule in enumerate(rules):
        dates = live if rule.dates is None else np.asarray(rule.dates)
        for index in np.flatnonzero(history.passed(dates) & (dates >= -DATE_TOLERANCE)).tolist():
            agenda.append((float(dates[index]), rank, 0 if rule.dates is None else index))
    # Dates that differ by a rounding error are one date, on which the rules keep their order.
    distinct = np.unique([time for time, *_ in agenda])
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > DATE_TOLERANCE]
    agenda = sorted((distinct[np.searchsorted(distinct, time, "right") - 1], *rest) for time, *rest in agenda)

    state, payments = first, [(0.0, float(jnp.reshape(paid, ())))]
    for time, rank, index in agenda:
        state, paid = rules[rank].apply(state, on_paths(on_device(history.on(time).reshape(-1, 1)), time, index))
        payments.append((float(time), np.asarray(paid, float).item()))
    first, state = ({name: value[..., 0] for name, value in own.items()} for own in (first, state))
    return first, state, [(time, amount) for time, amount in payments if amount]


def _by_layers(contract: Contract, first: State, state: State, history: History) -> Contract:
    if not any(np.any(held) for held in state.values()):
        return Payment(0.0, 0.0)
    if not all(np.isfinite(held).all() for held in state.values()):
        raise ValueError(f"{type(contract).__name__}.today uses the spot, so the history must begin at time 0.")
    passed = [0 if event.dates is None else int(history.passed(event.dates).sum()) for event in contract.events()]
    held = None if all(np.array_equal(first[name], state[name]) for name in state) else state
    if not isinstance(contract, Resumed):
        return Resumed(contract, history.years, tuple(passed), held)
    passed = [earlier + later for earlier, later in zip(contract.passed, passed, strict=True)]
    return Resumed(contract.contract, contract.elapsed + history.years, tuple(passed), held or contract.held)


def _aged_with_lag(delayed: Delayed, history: History) -> tuple[Contract, Payments]:
    left, fixed = _aged(delayed.contract, history)
    payments = list(zip(delayed.due_times.tolist(), delayed.due.tolist(), strict=True))
    payments += [(float(delayed.payment_time(time)), amount) for time, amount in fixed]
    due = [(time - history.years, amount) for time, amount in payments if time > history.years + DATE_TOLERANCE]
    lag, dates = np.asarray(delayed.lag), None
    if delayed.dates is not None and lag.ndim and (ahead := ~history.passed(delayed.dates)).any():
        lag, dates = lag[ahead], np.maximum(np.asarray(delayed.dates)[ahead] - history.years, 0.0)
    elif lag.ndim:
        lag = lag[-1]
    made = [(time, amount) for time, amount in payments if time <= history.years + DATE_TOLERANCE]
    return Delayed(left, lag, dates, [amount for _, amount in due], [time for time, _ in due]), made


def _maturity(contract: Contract) -> float:
    """In NumPy, since JAX would compile a slice for each length of schedule."""
    return float(on_host(contract).maturity)


def _declared_times(contract: Contract) -> list[np.ndarray]:
    leaves = zip(jax.tree.leaves(contract), time_leaves(contract), strict=True)
    return [np.asarray(leaf) for leaf, is_time in leaves if is_time]


def _moved(contract: Contract, history: History) -> Contract:
    """Without the dates that are over, and with the others counted from the new today."""

    def ahead(times: Any) -> Any:
        if not np.ndim(times) and history.passed(times):
            raise ValueError(
                f"{type(contract).__name__} has a time, {float(times):.10g}, that has passed. Give it a method "
                "resumed(self, state, history) that returns what it becomes then."
            )
        return np.asarray(times)[~history.passed(times)] if np.ndim(times) else times

    leaves, structure = jax.tree.flatten(contract)
    pairs = zip(leaves, time_leaves(contract), strict=True)
    left = nearer(
        jax.tree.unflatten(structure, [ahead(leaf) if is_time else leaf for leaf, is_time in pairs]), history.years
    )
    if abs(_maturity(left) + history.years - _maturity(contract)) > 2 * DATE_TOLERANCE:
        raise ValueError(f'{type(contract).__name__} cannot be aged until its times are declared with role="time".')
    raise_invalid(on_host(left))
    return left


def _joined(contracts: tuple[Contract, ...], shape: tuple[int, ...]) -> Contract:
    """As one whose arrays have this shape."""
    rows, structures = zip(*map(jax.tree.flatten, contracts), strict=True)
    if not shape:
        return contracts[0]
    if len(set(structures)) == 1:
        columns = list(zip(*rows, strict=True))
        varying = [k for k, column in enumerate(columns) if not all(np.array_equal(x, column[0]) for x in column)]
        if set(varying) <= set(places := broadcasting_leaves(structures[0])):
            arrays = {k: on_device(np.reshape(columns[k], shape)) for k in varying or list(places)[:1]}
            return structures[0].unflatten([arrays.get(k, column[0]) for k, column in enumerate(columns)])
    raise ValueError("The contracts of this array have fared differently, so they are no longer one. Age a Portfolio.")
