"""The result of reading: clean quotes, their forwards, and an account of the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date as Date
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fstjax.io.clock import Clock
from fstjax.io.times import Times

from .black import black_vol, intrinsic
from .errors import WARNING, QuoteError, flag, shown
from .forwards.dividends import Schedule, described, schedule_of, yields_beside

if TYPE_CHECKING:
    from fstjax import Market

Premium = Callable[[NDArray[np.float64], NDArray[np.float64], NDArray[np.bool_]], ArrayLike]

QUOTE_COLUMNS = [
    *("expiry", "maturity", "strike", "is_call", "price", "bid", "ask"),
    *("forward", "discount", "vol", "bid_vol", "ask_vol", "premium", "line"),
]
DROPPED_COLUMNS = ["maturity", "strike", "is_call", "price", "bid", "ask", "line", "reason"]


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """The option quotes of one underlying at one time.

    Attributes:
        quotes: One row per quote used, by maturity and strike. `expiry` is a row of `expiries`; `maturity` is in
            years (Actual/365); `price` is the mid or the single price, in the strike's currency; `bid` and `ask` are
            NaN where absent; the vols are Black's; `premium` is what `without_premium` took out of the three prices;
            `line` is the place in the file.
        expiries: `maturity` (strictly increasing), `forward`, `discount` and the count of `quotes`.
        dropped: The other options of the file, each with its `reason`.
        spot: The spot of `market`: the one given, or the one that the forwards imply.
        date: The day of the quotes, if known.
        style: "european" or "american".
        underlying: Its name, if known.
        assumptions: A sentence for each thing that was assumed or inferred.
        from_vols: Whether the file gave vols, which are taken to be net of any early-exercise premium.
        columns: Each name in the file that was read, with its meaning.
        clock: The moment of the quotes and the dates of the expiries, if the day is known.
        dividends: The time and the amount of each cash dividend that was given and is still to come.
    """

    quotes: pd.DataFrame
    expiries: pd.DataFrame
    dropped: pd.DataFrame
    spot: float
    date: Date | None = None
    style: str = "european"
    underlying: str | None = None
    assumptions: tuple[str, ...] = ()
    from_vols: bool = False
    _rebuild: Callable[[Premium], "Surface"] | None = field(default=None)
    columns: dict[str, str] = field(default_factory=dict)
    clock: Clock | None = None
    dividends: Schedule = ()
    _reread: Callable[[Schedule], "Surface"] | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The assumptions that say that the surface may be wrong, as where the file disagrees with it."""
        return tuple(sentence for sentence in self.assumptions if sentence.startswith(WARNING))

    @property
    def quotes_read(self) -> int:
        """The number of options in the file: those used and those dropped."""
        return len(self.quotes) + len(self.dropped)

    @property
    def drop_counts(self) -> dict[str, int]:
        """How many quotes went for each reason, the commonest first."""
        return {str(reason): int(count) for reason, count in self.dropped["reason"].value_counts().items()}

    @property
    def market(self) -> "Market":
        """The spot, any dividends, and rate and yield curves that reproduce every expiry's forward and discount."""
        from fstjax import CashDividend, Curve, Market

        times, forwards, discounts = self.expiries[["maturity", "forward", "discount"]].to_numpy().T
        rates = -np.log(discounts) / times
        yields = rates - np.log(forwards / self.spot) / times
        if self.dividends:
            yields = yields_beside(self.dividends, self.spot, self.expiries)
        paid = [CashDividend(*dividend) for dividend in self.dividends]
        return Market(self.spot, Curve(times, rates), Curve(times, yields), paid)

    def select(
        self,
        min_maturity: float | str | Date | None = None,
        max_maturity: float | str | Date | None = None,
        min_moneyness: float | None = None,
        max_moneyness: float | None = None,
    ) -> "Surface":
        """Keep the quotes within these inclusive bounds, and drop the rest.

        A maturity is in years, a tenor such as "3m" or a date. Moneyness is strike / forward.
        """
        shortest, longest = self._years("min_maturity", min_maturity), self._years("max_maturity", max_maturity)
        maturity, moneyness = self.quotes["maturity"], self.quotes["strike"] / self.quotes["forward"]
        timely = _within(maturity, shortest, longest)
        kept = timely & _within(moneyness, min_moneyness, max_moneyness)
        if not kept.any():
            raise QuoteError(
                f"No quote is within the bounds: maturities run from {maturity.min():.4g} to {maturity.max():.4g} "
                f"years and strike / forward from {moneyness.min():.4g} to {moneyness.max():.4g}. Widen the bounds."
            )
        reasons = np.where(timely, "outside the moneyness range", "outside the maturity range")
        dropped = pd.concat([self.dropped, self.quotes.assign(reason=reasons).loc[~kept, DROPPED_COLUMNS]])
        quotes, expiries = tabulate(self.quotes[kept])
        bounds = shortest, longest, min_moneyness, max_moneyness
        return replace(
            self,
            quotes=quotes,
            expiries=expiries,
            dropped=dropped.reset_index(drop=True),
            clock=self.clock and self.clock.keeping(expiries["maturity"]),
            _rebuild=partial(_reselect, self.without_premium, bounds),
            _reread=self._reread and partial(_reselect, self._reread, bounds),
        )

    def _years(self, name: str, given: Any) -> float | None:
        if not isinstance(given, str | Date | np.datetime64):
            return given
        try:
            return Times(self.clock).years(str(given).strip(), earliest=name == "min_maturity")
        except ValueError as error:
            raise QuoteError(f"{flag(name)} {shown(given)} {error}.") from None

    def without_premium(self, premium: Premium) -> "Surface":
        """The European equivalent of American quotes.

        `premium(maturity, strike, is_call)` maps arrays to early-exercise premiums. It is called once, on every live
        quote of the file, in the money too. Forwards, discounts and cleaning start again from the file's own prices,
        so calls do not accumulate. The bounds of an earlier `select` still hold.
        """
        if self.style != "american" or self._rebuild is None:
            raise QuoteError("Only American quotes that came from read_quotes have an early-exercise premium.")
        return self._rebuild(premium)

    def __repr__(self) -> str:
        maturity = self.expiries["maturity"]
        name = " ".join(str(part) for part in (self.underlying, self.date, self.style) if part)
        lines = [
            f"Surface({name}, spot {self.spot:.6g})",
            f"  {len(self.quotes):,} of {self.quotes_read:,} quotes used, at {len(maturity)} "
            f"{'expiry' if len(maturity) == 1 else 'expiries'} from {maturity.min():.4g} to {maturity.max():.4g} years",
        ]
        if len(self.dropped):
            lines.append("  dropped: " + ", ".join(f"{count:,} {why}" for why, count in self.drop_counts.items()))
        return "\n".join(lines + [f"  - {sentence}" for sentence in self.assumptions])


def tabulate(used: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `quotes` and `expiries` tables of these quotes."""
    quotes = used.sort_values(["maturity", "strike", "is_call"], kind="stable", ignore_index=True)
    quotes["expiry"] = pd.factorize(quotes["maturity"])[0]
    expiries = quotes.groupby("maturity", as_index=False).agg(
        forward=("forward", "first"), discount=("discount", "first"), quotes=("strike", "size")
    )
    return quotes[QUOTE_COLUMNS], expiries


def with_dividends(surface: Surface, dividends: Any) -> Surface:
    """The surface as if `dividends` had been given to `read_quotes`. If it cannot be reread, its forwards stay."""
    if (schedule := schedule_of(dividends, surface.clock)) == surface.dividends:
        return surface
    if surface._reread is not None:
        return surface._reread(schedule)
    old, new = (described(each, surface.spot, surface.expiries) for each in (surface.dividends, schedule))
    notes = (*(sentence for sentence in surface.assumptions if sentence not in old), *new)
    gross = renetted(replace(surface, dividends=schedule, assumptions=notes), lambda *_: 0.0)
    return replace(gross, _rebuild=partial(renetted, gross))


def renetted(surface: Surface, premium: Premium) -> Surface:
    """The surface with this premium out in place of the last, at the same forwards. Quotes keep some time value."""
    quotes = surface.quotes.copy()
    terms = [quotes[name].to_numpy() for name in ("forward", "strike", "maturity", "discount", "is_call")]
    forward, strike, maturity, discount, is_call = terms
    room = quotes["price"] + quotes["premium"] - discount * intrinsic(forward, strike, is_call)
    taken = np.minimum(np.asarray(premium(maturity, strike, is_call), dtype=float), 0.99 * room)
    for price, vol in (("price", "vol"), ("bid", "bid_vol"), ("ask", "ask_vol")):
        quotes[price] += quotes["premium"] - taken
        quotes[vol] = pd.Series(black_vol(quotes[price].to_numpy(), *terms), quotes.index).fillna(0 * quotes[vol])
    return replace(surface, quotes=quotes.assign(premium=taken))


def _reselect(whole: Callable[[Any], Surface], bounds: tuple[Any, ...], argument: Any) -> Surface:
    return whole(argument).select(*bounds)


def _within(values: pd.Series, low: float | None, high: float | None) -> Any:
    return values.between(-np.inf if low is None else low, np.inf if high is None else high).to_numpy()
