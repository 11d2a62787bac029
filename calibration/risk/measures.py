"""`book_risk` and `desk_risk`: from fits and a book to its risk."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fstjax.engine.accuracy import Accuracy, check_accuracy
from fstjax.io.errors import listed

from ..fit import Fit
from ..quotes.black import Floats
from .explain import years_between
from .ladder import Moves
from .positions import Positions
from .result import DeskRisk, Risk
from .sums import Sums
from .underlyings import Source, by_name, loaded, name_of
from .work import Findings

SPOT_MOVES = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOL_MOVES = (-0.05, -0.02, 0.0, 0.02, 0.05)

_MOST_MOVES = 41


def book_risk(
    fit: Source,
    book: Any,
    *,
    later: Source | None = None,
    elapsed: float | None = None,
    spot_moves: Sequence[float] = SPOT_MOVES,
    vol_moves: Sequence[float] = VOL_MOVES,
    accuracy: Accuracy = "standard",
    progress: Callable[[int, int], None] | None = None,
    **reading: Any,
) -> Risk:
    """A book's Greeks, its vega by quote with a hedge, and its value in scenarios. A bad row does not stop the rest.

    Args:
        fit: A `Fit`, or the path of a saved one. Its clock counts the book's dates. A row on another underlying is bad.
        book: A `Portfolio`, or what `price_book` takes.
        later: A second fit, to which the change in the book's value is explained.
        elapsed: The years from one fit to the other, in place of what their dates give. With no second fit, the book
            ages by so much and nothing else moves.
        spot_moves: The ladder's moves of the spot, where -0.1 is a fall of 10%.
        vol_moves: Its moves of every quoted vol, where 0.05 is a rise of 5 points. The model is fitted again for each.
        accuracy: As for `price`. Each cell of the ladder has ten times the bound of the book's value.
        progress: Called with the prices done and the total.
        **reading: `columns`, `date_order`, `decimal`, `sheet` and `fixings`, as for `price_book`.

    Returns:
        The totals and tables, in the currency of the quotes. Derivatives are per unit and per year.

    Warns:
        UserWarning: For each entry of `Risk.warnings`.
    """
    first, second = loaded(fit, "fit"), None if later is None else loaded(later, "later")
    name, other = name_of(first), second and name_of(second)
    if name and other and name != other:
        raise ValueError(f"The fits are of different underlyings, {name} and {other}. Give two of the same.")
    settings = elapsed, _moves(spot_moves, vol_moves), accuracy, progress
    risk = _sums({name: first}, {name: second} if second else {}, book, reading, *settings).of_name(name)
    _warn(risk.warnings)
    return risk


def desk_risk(
    fits: Sequence[Source] | Mapping[str, Source],
    book: Any,
    *,
    later: Sequence[Source] | Mapping[str, Source] | None = None,
    elapsed: float | None = None,
    spot_moves: Sequence[float] = SPOT_MOVES,
    vol_moves: Sequence[float] = VOL_MOVES,
    accuracy: Accuracy = "standard",
    progress: Callable[[int, int], None] | None = None,
    **reading: Any,
) -> DeskRisk:
    """The risk of a book on several underlyings, by name and in total. Other arguments are as for `book_risk`.

    Args:
        fits: One for each underlying, in one currency: a dict by the book's names, or a list if the quotes named them.
        book: What `price_book` takes, with each row's name in a column `underlying` or in its option's symbol.
        later: Likewise, a second fit of each.

    Warns:
        UserWarning: For each entry of `DeskRisk.warnings`.
    """
    first, second = by_name(fits, "fits"), {} if later is None else by_name(later, "later")
    if second and first.keys() != second.keys():
        raise ValueError(f"The fits are of {listed(first)} and the later ones of {listed(second)}. Give two of each.")
    risk = _sums(first, second, book, reading, elapsed, _moves(spot_moves, vol_moves), accuracy, progress).of_desk()
    _warn(risk.warnings)
    return risk


def _sums(
    fits: dict[str, Fit],
    later: dict[str, Fit],
    book: Any,
    reading: dict[str, Any],
    elapsed: float | None,
    moves: Moves,
    accuracy: Accuracy,
    progress: Callable[[int, int], None] | None,
) -> Sums:
    check_accuracy(accuracy)
    if unknown := reading.keys() - {"columns", "date_order", "decimal", "sheet", "fixings"}:
        raise TypeError(f"There is no argument {min(unknown)!r}.")
    years = {name: years_between(fit, later.get(name), elapsed) for name, fit in fits.items()}
    return Sums(Findings(Positions.of(book, fits, **reading), fits, later, years, moves, accuracy, progress))


def _warn(sentences: Sequence[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, UserWarning, stacklevel=3)


def _moves(spot_moves: Any, vol_moves: Any) -> Moves:
    return Moves(_checked("spot_moves", spot_moves, -1, 10), _checked("vol_moves", vol_moves, -0.5, 1))


def _checked(name: str, moves: Any, lowest: float, highest: float) -> Floats:
    with contextlib.suppress(TypeError, ValueError):
        found = np.unique(np.asarray(moves, float))
        if len(found) <= _MOST_MOVES and ((found > lowest) & (found < highest)).all():
            return found
    raise ValueError(
        f"{name} (--{name.replace('_', '-')}) must be up to {_MOST_MOVES} numbers between {lowest} and {highest}, "
        f"where 0.05 is 5%, got {moves!r}."
    )
