"""Quotes made without the pricer, so that a fit which gives back their parameters checks both."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from fstjax.calibration import read_quotes
from fstjax.calibration.fitting import prices

SPOT, RATE, YIELD = 100.0, 0.03, 0.01


@pytest.fixture(autouse=True)
def _optimised_search(request, monkeypatch):
    """The mark `optimised` also reaches the program that a search evaluates thousands of times."""
    if request.node.get_closest_marker("optimised"):
        options = {"xla_backend_optimization_level": 1}
        block = jax.jit(prices._block.__wrapped__, static_argnums=0, compiler_options=options)
        monkeypatch.setattr(prices, "_block", block)


def _transform(model, u, time):
    """E[exp(i u X)] for the log-price over its forward."""
    if hasattr(model, "log_transform"):
        return np.exp(np.asarray(model.log_transform(u, time)))
    if not hasattr(model, "regimes"):
        return np.exp(time * (np.asarray(model.exponent(u)) - 1j * u * complex(model.exponent(np.array(-1j)))))
    jumps = 0.0 if model.switch_jumps is None else np.asarray(model.switch_jumps)
    eye = np.eye(len(model.regimes))

    def symbol(z):
        own = np.stack([np.asarray(regime.exponent(z)) for regime in model.regimes], -1)
        return np.asarray(model.generator) * np.exp(1j * z[:, None, None] * jumps) + own[:, :, None] * eye

    drift = symbol(np.array([-1j]))[0].sum(-1).real
    return expm(time * (symbol(u) - 1j * u[:, None, None] * drift * eye)).sum(-1) @ np.asarray(model.initial)


def _calls(model, time, strikes, reach=400.0):
    """Lewis's integral, by Gauss-Legendre panels."""
    edges = np.unique(np.append(np.geomspace(0.25, 8, 6), np.arange(0, reach, 8)))
    x, w = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    u, weights = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
    forward = SPOT * np.exp((RATE - YIELD) * time)
    terms = weights * _transform(model, u - 0.5j, time) / (u**2 + 0.25)
    integral = (np.exp(1j * np.outer(np.log(forward / strikes), u)) @ terms).real
    return np.exp(-RATE * time) * (forward - np.sqrt(forward * strikes) * integral / np.pi)


def _read(table):
    return read_quotes(table, spot=SPOT, rate=RATE, dividend_yield=YIELD, style="european")


@pytest.fixture(scope="session")
def surface_of():
    """The exact call prices of a model, as a surface."""

    def make(model, times=(0.1, 0.3, 1.0, 2.0), count=13, reach=400.0):
        rows = []
        for time in times:
            strikes = SPOT * np.exp(np.linspace(-0.45, 0.3, count) * np.sqrt(time))
            rows.append(
                pd.DataFrame({"years": time, "strike": strikes, "call_price": _calls(model, time, strikes, reach)})
            )
        return _read(pd.concat(rows))

    return make


@pytest.fixture(scope="session")
def with_vols():
    """A surface's options at other vols, with bids and asks if there is a `spread`."""

    def make(surface, vols, spread=None):
        table = pd.DataFrame({"years": surface.quotes["maturity"], "strike": surface.quotes["strike"], "iv": vols})
        return _read(table if spread is None else table.assign(bid_iv=vols - spread / 2, ask_iv=vols + spread / 2))

    return make
