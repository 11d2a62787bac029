"""A slice of benchmarks/sweep.py: seeded draws from the documented ranges, against a much finer solve."""

import pytest
import sweep

import fstjax as fst

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

SLICE = [
    *((model, "european", fst.Call) for model in sweep.MODELS),
    ("regimes", "bermudan", fst.Call),
    ("kou", "american", fst.Put),
    ("nig", "continuous-barrier", fst.Call),
    ("vg", "discrete-barrier", fst.Put),
    ("black-scholes", "shout", fst.Put),
    ("cgmy", "asian", fst.Call),
    ("merton", "lookback", fst.Put),
    ("nig", "cliquet", fst.Put),
    ("spx", "stepped-european", fst.Put),
    ("heston", "bermudan", fst.Put),
    ("local-volatility", "discrete-barrier", fst.Put),
    ("mean-reverting", "swing", fst.Call),
]


@pytest.mark.parametrize(("model", "contract", "payoff"), SLICE)
def test_draws_meet_their_bounds(model, contract, payoff):
    for outcome in sweep.run(model, contract, payoff, draws=3, seed=0, solve=False, gradients=False):
        assert outcome.error <= 1, outcome
        assert outcome.sound, outcome


def test_gradients_are_finite_and_solve_covers_the_error():
    for outcome in sweep.run("merton", "bermudan", fst.Put, draws=5, seed=0, solve=True, gradients=True):
        assert outcome.sound, outcome
        assert outcome.covered, outcome
