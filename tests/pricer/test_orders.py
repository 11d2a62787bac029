"""The paper's plain scheme converges as the paper says, and the default scheme faster."""

import numpy as np
import pytest

import fstjax as fst

MERTON, MARKET = fst.Merton(0.15, 0.1, -0.9, 0.45), fst.Market(100, 0.05)
PUT = fst.Put(100)


def order(option, model, grids):
    first, second = np.diff([fst.price(option, model, MARKET, accuracy=grid) for grid in grids])
    return np.log2(abs(first / second))


def test_the_plain_scheme_is_of_order_two_in_space():
    grids = [fst.Grid(points, plain=True) for points in (2048, 4096, 8192)]
    assert order(fst.European(PUT, 0.25), MERTON, grids) == pytest.approx(2, abs=0.02)


def test_the_plain_scheme_is_of_order_one_in_time():
    grids = [fst.Grid(4096, steps, plain=True) for steps in (64, 128, 256)]
    assert order(fst.American(PUT, 0.25), MERTON, grids) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore::fstjax.AccuracyWarning")
def test_the_default_scheme_is_of_higher_order():
    model = fst.BlackScholes(0.2)
    assert order(fst.European(PUT, 1), model, [fst.Grid(points) for points in (48, 96, 192)]) > 4.5
    barrier = fst.KnockOut(fst.European(fst.Call(100), 1), 85)
    assert order(barrier, model, [fst.Grid(4096, steps) for steps in (32, 64, 128)]) > 3


def test_the_method_of_images_gives_the_papers_biased_table_12():
    option, model = fst.KnockOut(fst.European(fst.Call(110), 1), 85, rebate=1), fst.Merton(0.25, 2, 0, 0.1)
    assert abs(fst.price(option, model, MARKET, accuracy=fst.Grid(4096, 512, plain=True)) - 8.89040553) < 1e-4
