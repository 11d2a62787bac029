"""Matplotlib figures of a fit, for notebooks and the report."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

import fstjax as fst

from ..fitting.events import as_fitted
from ..fitting.prices import time_values_of
from ..fitting.vols import Smiles

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ..fit import Fit

_MODEL, _MARKET, _GRID = "#c8402a", "#27598f", "#e6e6e6"


def new_figure(width: float, height: float, pyplot: bool) -> Figure:
    if not pyplot:
        return Figure(figsize=(width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=_GRID, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=8)


def _model_smile(fit: "Fit", quotes: pd.DataFrame) -> tuple[Any, Any]:
    """Strikes and vols on a fine grid, so that the line shows what the model does between the quotes too."""
    forward = quotes["forward"].iloc[0]
    strikes = np.linspace(quotes["strike"].min(), quotes["strike"].max(), 96)
    terms = np.full(len(strikes), quotes["maturity"].iloc[0]), strikes / forward
    return strikes, Smiles(*terms).implied(time_values_of(fit.model, *terms))


def _draw_smile(axes: Any, fit: "Fit", quotes: pd.DataFrame) -> None:
    strike, crowded = quotes["strike"], len(quotes) > 60
    if quotes["bid_vol"].notna().any():
        ends = 100 * quotes["bid_vol"], 100 * quotes["ask_vol"]
        axes.vlines(strike, *ends, color=_MARKET, alpha=0.5, linewidth=1 if crowded else 2, label="bid to ask")
    axes.plot(strike, 100 * quotes["vol"], ".", color=_MARKET, markersize=1.5 if crowded else 4, label="quote")
    strikes, vols = _model_smile(fit, quotes)
    axes.plot(strikes, 100 * vols, "-" if len(quotes) > 1 else "x", color=_MODEL, linewidth=1.2, label="model")
    axes.axvline(quotes["forward"].iloc[0], color="grey", linewidth=0.6, linestyle=":", label="forward")
    days = 365 * quotes["maturity"].iloc[0]
    axes.set_title(f"{days:.{0 if days >= 100 else 1}f} days", fontsize=9, loc="left")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    tidy(axes)


def draw_smiles(fit: "Fit", expiries: "Sequence[int]", pyplot: bool = False) -> Figure:
    quotes, columns = fit.quotes, min(len(expiries), 4 if len(expiries) > 6 else 3)
    rows = -(-len(expiries) // columns)
    figure = new_figure(11 if columns > 1 else 7, (2.3 if columns > 3 else 3) * rows + 0.7, pyplot)
    for k, expiry in enumerate(expiries):
        _draw_smile(figure.add_subplot(rows, columns, k + 1), fit, quotes[quotes["expiry"] == expiry])
    figure.supxlabel("strike", fontsize=9)
    figure.supylabel("implied vol, %", fontsize=9)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    return figure


def draw_residuals(fit: "Fit", pyplot: bool = False) -> Figure:
    quotes = fit.quotes.query("weight > 0")
    error, days = 100 * (quotes["model_vol"] - quotes["vol"]), 365 * quotes["maturity"]
    figure = new_figure(11, 3.8, pyplot)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    dots = left.scatter(
        quotes["strike"] / quotes["forward"],
        error,
        c=days,
        s=4 if len(quotes) > 1000 else 12,
        norm=LogNorm(days.min() * 0.9, days.max() * 1.1),
        linewidths=0,
        rasterized=len(quotes) > 1000,
    )
    left.axhline(0, color="grey", linewidth=0.8)
    left.set(xlabel="strike / forward", ylabel="model less quote, vol points")
    scale = figure.colorbar(dots, label="days", format="%g").ax.yaxis
    right.semilogx(365 * fit.expiries["maturity"], 100 * fit.expiries["rmse_vol"], ".-", color=_MARKET, linewidth=0.8)
    right.set(xlabel="days", ylabel="RMSE, vol points", ylim=(0, None))
    for axis in (scale, right.xaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3) if days.max() > 50 * days.min() else (1, 2, 5)))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    for axes in (left, right):
        tidy(axes)
    return figure


def draw_densities(fit: "Fit") -> Figure:
    """Of the log of the price over its forward, in standard deviations, so that short and long expiries compare."""
    figure, quotes, distance = new_figure(11, 3.6, pyplot=False), fit.quotes, np.linspace(-6, 3.5, 256)
    (plain, logarithmic), model = figure.subplots(1, 2), as_fitted(fit.model)
    for expiry in np.unique(np.linspace(0, len(fit.expiries) - 1, 5).round()):
        own = quotes[quotes["expiry"] == expiry]
        central = own.iloc[np.abs(own["strike"] / own["forward"] - 1).argmin()]
        deviation = central["vol"] * np.sqrt(central["maturity"])
        shares = np.exp(deviation * distance)
        values = deviation * shares * np.asarray(fst.density(shares, central["maturity"], model, fst.Market(1.0)))
        for axes in (plain, logarithmic):
            axes.plot(distance, values, linewidth=1.1, label=f"{365 * central['maturity']:,.0f} days")
    logarithmic.set(yscale="log", ylim=(1e-4, None))
    plain.legend(frameon=False, fontsize=9)
    figure.supxlabel("log(price / forward), in standard deviations at the money", fontsize=9)
    for axes in (plain, logarithmic):
        tidy(axes)
    return figure


def draw_local_volatility(fit: "Fit") -> Figure:
    """Over the strikes that are quoted, at the middle of the span up to each of several expiries."""
    figure, quotes, model = new_figure(11, 3.6, pyplot=False), fit.quotes, fit.local_volatility().model
    assert isinstance(model, fst.LocalVolatility)
    ends = np.append(0, fit.expiries["maturity"])
    middles, axes = (ends[1:] + ends[:-1]) / 2, figure.subplots()
    for expiry in np.unique(np.linspace(0, len(middles) - 1, 6).round().astype(int)):
        own = quotes[quotes["expiry"] == expiry]
        quoted = (own["strike"] / own["forward"]).clip(0.5, 1.5)
        shares = np.linspace(min(quoted.min(), 0.97), max(quoted.max(), 1.03), 256)
        vols = 100 * np.asarray(model.volatility(middles[expiry], shares))
        axes.plot(shares, vols, linewidth=1.1, label=f"{365 * middles[expiry]:,.0f} days")
    axes.set(xlabel="spot / forward", ylabel="local vol, %", yscale="log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, fontsize=9)
    tidy(axes)
    return figure


def plot_smiles(fit: "Fit", expiries: "Sequence[int] | None" = None) -> Figure:
    """A pyplot figure of the model's Black vols against the quotes' bids and asks, with a panel for each expiry.

    Args:
        fit: A fit that holds its quotes.
        expiries: Row numbers of `fit.expiries`. The default is up to twelve, spread from the first to the last.
    """
    count = len(fit.expiries)
    chosen = np.unique(np.linspace(0, count - 1, 12).round()) if expiries is None else np.atleast_1d(expiries)
    if not len(chosen) or not np.isin(chosen, np.arange(-count, count)).all():
        raise ValueError(f"expiries must be rows of fit.expiries, from 0 to {count - 1}, got {expiries!r}.")
    return draw_smiles(fit, [int(row) % count for row in chosen], pyplot=True)


def plot_residuals(fit: "Fit") -> Figure:
    """A pyplot figure of each quote's error in vol by moneyness, and of each expiry's root mean square error.

    Args:
        fit: A fit that holds its quotes.
    """
    return draw_residuals(fit, pyplot=True)
