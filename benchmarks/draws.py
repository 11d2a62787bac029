"""Seeded models from the ranges over which the error bounds are checked."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from numpy.random import Generator

import fstjax as fst

# Heston and Bates as `calibrate` fits them to chains of SPX options.
SPX_FITS = {
    "2002-04": ((0.0253, 0.0014, 25, 0.289, -0.724), (0.0186, 0.0015, 25, 0.334, -0.881, 474, 0.0032, 0.002)),
    "2011-01": ((0.0207, 8.94, 0.0601, 3.11, -0.65), (0.0198, 1.41, 0.083, 1.1, -0.7, 0.185, -0.147, 0.173)),
    "2020-03": ((0.621, 6.51, 0.149, 4.2, -0.784), (0.548, 5.36, 0.0596, 3.48, -0.836, 0.557, -0.192, 0.26)),
    "2026-01": ((0.0207, 4.9, 0.0583, 1.88, -0.72), (0.0188, 5.61, 0.0415, 1.23, -0.743, 0.0104, -1.52, 0.85)),
    "2026-03": ((0.0594, 4.46, 0.0547, 1.05, -0.999), (0.0318, 0.0018, 25, 1.84, -0.999, 8.77, -0.057, 0.012)),
    "2026-03c": ((0.0692, 9.75, 0.0465, 2.05, -0.811), (0.0658, 4.83, 0.0561, 2.44, -0.874, 8.57, -0.025, 0.012)),
}


def spread(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def merton(rng: Generator) -> fst.Merton:
    return fst.Merton(spread(rng, 0.05, 0.6), spread(rng, 0.05, 5), rng.uniform(-0.9, 0.3), spread(rng, 0.02, 0.5))


def nig(rng: Generator) -> fst.NIG:
    down, up = spread(rng, 1, 50), spread(rng, 2, 100)
    return fst.NIG((up + down) / 2, (down - up) / 2, spread(rng, 0.05, 1))


def cgmy(rng: Generator) -> fst.CGMY:
    """C is set by a volatility, because the same C means very different things at different Y."""
    unit = fst.CGMY(1.0, spread(rng, 0.5, 50), spread(rng, 2, 100), rng.uniform(-0.5, 1.8))
    variance = -2 * float(unit.exponent(jax.numpy.asarray(1e-2 + 0j)).real) / 1e-4
    return dataclasses.replace(unit, C=spread(rng, 0.1, 0.6) ** 2 / variance)


def regimes(rng: Generator) -> fst.RegimeSwitching:
    calm, wild, start = spread(rng, 0.1, 10), spread(rng, 0.1, 30), rng.uniform()
    jumps = [[0, rng.uniform(-0.2, 0.05)], [rng.uniform(-0.05, 0.1), 0]]
    parts = [fst.BlackScholes(spread(rng, 0.05, 0.3)), merton(rng)]
    return fst.RegimeSwitching(parts, [[-calm, calm], [wild, -wild]], [start, 1 - start], jumps)


def heston(rng: Generator) -> fst.Heston:
    """One in five hardly reverts, and drifts up towards a huge mean, as fits to few expiries do."""
    kappa, theta = (spread(rng, 0.3, 10), spread(rng, 0.01, 0.16))
    if rng.uniform() < 0.2:
        kappa, theta = spread(rng, 0.001, 0.002), 25.0
    rho = rng.uniform(-1, -0.5) if rng.uniform() < 0.8 else rng.uniform(-0.5, 0.5)
    return fst.Heston(spread(rng, 0.005, 0.65), kappa, theta, spread(rng, 0.1, 4.2), rho)


def bates(rng: Generator) -> fst.Bates:
    """The jumps' size is set by their variance, since fits give anything from rare crashes to two a day."""
    intensity, angle = spread(rng, 0.01, 500), rng.uniform(0.15, 2.8)
    size = min(np.sqrt(spread(rng, 0.002, 0.06) / intensity), 1.8)
    mean = min(-size * np.cos(angle), 0.1)
    return fst.Bates(*jax.tree.leaves(heston(rng)), intensity, mean, size * np.sin(angle))


def spx(rng: Generator) -> fst.Model:
    """Heston's fits are given jumps that never happen, so that all share one program."""
    plain, jumping = list(SPX_FITS.values())[rng.integers(len(SPX_FITS))]
    return fst.Bates(*(jumping if rng.integers(2) else (*plain, 0, 0, 0)))


def local_volatility(rng: Generator) -> fst.LocalVolatility:
    """Of one of the fits to SPX."""
    return fst.LocalVolatility(spx(rng), [0.05, 0.25, 1, 5])


def mean_reverting(rng: Generator) -> fst.MeanReverting:
    driver = fst.Kou(spread(rng, 0.1, 1.5), spread(rng, 0.1, 20), rng.uniform(), spread(rng, 3, 30), spread(rng, 3, 30))
    return fst.MeanReverting(driver, spread(rng, 0.1, 50))


MAPPED = {"local-volatility": local_volatility, "mean-reverting": mean_reverting}
WITH_VARIANCE = {"heston": heston, "bates": bates, "spx": spx}
MODELS: dict[str, Callable[[Generator], fst.Model]] = {
    "black-scholes": lambda rng: fst.BlackScholes(spread(rng, 0.03, 1)),
    "merton": merton,
    "kou": lambda rng: fst.Kou(
        spread(rng, 0.05, 0.6), spread(rng, 0.05, 10), rng.uniform(), spread(rng, 1.5, 100), spread(rng, 1, 100)
    ),
    "vg": lambda rng: fst.VarianceGamma(spread(rng, 0.05, 0.6), rng.uniform(-0.5, 0.2), spread(rng, 0.02, 1)),
    "nig": nig,
    "cgmy": cgmy,
    "regimes": regimes,
    **WITH_VARIANCE,
    **MAPPED,
}
