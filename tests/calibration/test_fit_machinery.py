"""The parts of a fit that have an answer of their own."""

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import siegelslopes, theilslopes

import fstjax as fst
from fstjax.calibration.fitting.marquardt import box_step
from fstjax.calibration.fitting.parameters.layout import lay_out
from fstjax.calibration.fitting.parameters.ranges import Scales
from fstjax.calibration.fitting.parameters.space import Space
from fstjax.calibration.fitting.parameters.templates import template
from fstjax.calibration.fitting.targets import targets_of, thinned
from fstjax.calibration.fitting.vols import Smiles
from fstjax.calibration.quotes.black import black_price
from fstjax.calibration.quotes.forwards.lines import median_slope, repeated_median
from fstjax.numerics.black import implied_deviation


@pytest.mark.parametrize("seed", range(20))
def test_the_step_in_a_box_is_scipys(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(12, 8)), generator.normal(size=12)
    lower, upper = -0.3 * generator.random(8) * (generator.random(8) < 0.7), 0.3 * generator.random(8)
    expected = lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(box_step(-matrix.T @ target, matrix.T @ matrix, lower, upper), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("fixed", "bounds"),
    [({}, {}), ({"beta": -3.0, "initial[1]": 0.4}, {"alpha": (2, 30)}), ({"alpha": 5.0}, {"initial": (0.1, 0.7)})],
)
def test_every_point_of_the_box_is_a_valid_model(fixed, bounds):
    layout, _ = lay_out(template([fst.NIG, fst.Kou, fst.CGMY, fst.NIG], None, True)[0])
    space = Space(layout, np.full(len(layout.slots), np.nan), Scales(0.2, 0.5), fixed, bounds)
    generator = np.random.default_rng(0)
    for _ in range(20):
        corner = np.where(generator.random(len(space.lower)) < 0.5, space.lower, space.upper)
        model = fst.from_dict(fst.to_dict(layout.build(space.values(corner))))
        assert float(np.sum(model.initial)) == pytest.approx(1)
    point = space.draw(1, 0)[0]
    np.testing.assert_allclose(space.point(space.values(point)), point, atol=1e-9)
    steps = 1e-6 * np.eye(len(point))
    bumped = np.array([space.values(point + step) - space.values(point - step) for step in steps]).T / 2e-6
    np.testing.assert_allclose(space.slopes(point), bumped, rtol=1e-5, atol=1e-7)


def test_a_layout_rebuilds_its_model():
    regimes = [fst.Kou(0.1, 1, 0.3, 10, 5), fst.BlackScholes(0.3)]
    model = fst.RegimeSwitching(regimes, [[-1, 1], [2, -2]], [0.75, 0.25], [[0, -0.1], [0.2, 0]])
    layout, values = lay_out(model)
    assert fst.to_dict(layout.build(values)) == fst.to_dict(jax.jit(layout.build)(values)) == fst.to_dict(model)
    assert layout.names[5:9] == ["regimes[1].sigma", "generator[0][1]", "generator[1][0]", "initial[0]"]


def test_vols_and_their_derivatives_through_the_wings():
    strike = np.linspace(0.5, 1.6, 60)
    maturity, smiles = np.full(60, 0.05), Smiles(np.full(60, 0.05), strike)

    def value(level):
        return black_price(level + 0.2 * np.log(strike) ** 2, 1.0, strike, maturity, 1.0, strike > 1)

    table = smiles.vols(np.column_stack([value(0.2), (value(0.2 + 1e-7) - value(0.2 - 1e-7)) / 2e-7]))
    up, down = (smiles.vols(value(0.2 + step)[:, None])[:, 0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(table[:, 1], (up - down) / 2e-6, rtol=1e-5)
    resolved = value(0.2) > 1e-8
    assert 10 < resolved.sum() < 40
    np.testing.assert_allclose(table[resolved, 0], 0.2 + 0.2 * np.log(strike[resolved]) ** 2, rtol=1e-10)
    assert np.ptp(table[:5, 0]) == 0


@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["numpy", "jax"])
def test_blacks_formula_is_inverted_from_far_wings_to_huge_vols(run):
    deviation = np.geomspace(1e-3, 8, 30)[:, None]
    distance = np.minimum(np.linspace(0, 30, 16) * deviation, 20)
    values = black_price(deviation, 1.0, np.exp(distance), 1.0, 1.0, True)
    assert values.min() < 1e-190
    np.testing.assert_allclose(run(implied_deviation)(values, distance) / deviation, 1, rtol=1e-9)


def test_thinning_keeps_the_total_weight(surface_of):
    quotes = surface_of(fst.BlackScholes(0.3), times=np.geomspace(0.1, 2, 20), count=70).quotes
    targets = targets_of(quotes, np.random.default_rng(0).random(len(quotes)))
    thin = thinned(targets, 8)
    assert len(thin.strike) <= 8 * 32
    assert (thin.share.sum(), thin.share @ thin.emphasis**2) == pytest.approx((1, 1))


def test_robust_lines_are_scipys():
    x, y = np.random.default_rng(0).standard_cauchy((2, 30))
    assert median_slope(x, y) == pytest.approx(theilslopes(y, x).slope)
    assert repeated_median(x, y) == pytest.approx(tuple(siegelslopes(y, x)))
