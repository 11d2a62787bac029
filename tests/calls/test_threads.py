"""What worker threads inherit, and what they must leave alone."""

import contextlib
import dataclasses
import threading
import warnings
from importlib.resources import files

import jax
import numpy as np
import pytest
import threadpoolctl

import fstjax as fst
from fstjax._jax import threads
from fstjax.calibration import calibrate, read_quotes
from fstjax.calibration.fitting.premiums.strips import Strips

pytestmark = pytest.mark.newest

CONTEXTS = {
    "jax_default_device": lambda: jax.default_device(jax.devices()[0]),
    "jax_disable_jit": jax.disable_jit,
    "jax_debug_nans": lambda: jax.debug_nans(True),
    "jax_numpy_rank_promotion": lambda: jax.numpy_rank_promotion("warn"),
    "jax_default_matmul_precision": lambda: jax.default_matmul_precision("highest"),
}
CHAIN = files("fstjax.calibration") / "data" / "synthetic_chain.csv"


@pytest.mark.parametrize("option", CONTEXTS)
def test_work_sees_the_callers_context(option):
    outside = getattr(jax.config, option)
    with CONTEXTS[option](), threads.side_by_side(lambda _: getattr(jax.config, option), range(2), 2) as waits:
        assert [wait() for wait in waits] == [getattr(jax.config, option)] * 2 != [outside] * 2


def test_work_is_on_other_threads_if_there_is_no_context():
    both = threading.Barrier(2, timeout=30)
    with threads.side_by_side(lambda _: both.wait(), range(2), 2) as waits:
        assert sorted(wait() for wait in waits) == [0, 1]


def test_premiums_are_priced_on_the_chosen_device(monkeypatch):
    seen, real = [], fst.estimate

    def estimate(option, *others, **keywords):
        seen.append(jax.config.jax_default_device)
        return real(fst.European(option.payoff, option.maturity), *others, **keywords)

    monkeypatch.setattr(fst, "estimate", estimate)
    surface = dataclasses.replace(read_quotes(CHAIN), style="american")
    premium = Strips(fst.BlackScholes(0.2), surface, "standard", 0.0, lambda *_: None)
    with jax.default_device(device := jax.devices()[0]):
        premium(np.ones(2), np.array([90.0, 110.0]), np.array([False, True]))
    assert seen == [device] * 2


def test_each_caller_hears_only_its_own_doubts():
    both, filters = threading.Barrier(2, timeout=30), list(warnings.filters)

    def heard(count):
        with threads.collected(fst.AccuracyWarning) as doubts:
            work(count)
        return doubts

    def work(doubtful):
        both.wait()
        assert warnings.filters == filters
        with threads.side_by_side(lambda _: threads.warn("off", fst.AccuracyWarning), range(doubtful), 2) as waits:
            assert [wait() for wait in waits] == [None] * doubtful
        both.wait()

    with threads.side_by_side(heard, (0, 1), 2) as waits:
        assert [wait() for wait in waits] == [[], ["off"]]
    with pytest.warns(fst.AccuracyWarning, match="off"):
        threads.warn("off", fst.AccuracyWarning)


def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}


def test_the_close_fit_uses_one_blas_thread_and_gives_the_others_back(monkeypatch):
    seen, surface = set(), read_quotes(CHAIN)
    with threadpoolctl.threadpool_limits(2, "blas"):
        fit = calibrate(fst.JumpMixture, surface, piecewise=True, progress=lambda *_: seen.update(blas_threads()))
        assert fit.converged
        assert (seen, blas_threads()) == ({1}, {2})


def test_the_limit_lasts_until_its_last_user_leaves():
    first, second = contextlib.ExitStack(), contextlib.ExitStack()
    with threadpoolctl.threadpool_limits(2, "blas"):
        for stack in (first, second):
            stack.enter_context(threads.one_blas_thread)
        first.close()
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == {2}
