"""Many calibrations, in this process and on a real cluster. Each chain is Black-Scholes, at a vol of its own."""

import json
import os
import socket

import dask
import distributed
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import fstjax as fst
from fstjax.calibration import CalibrationWarning, Fit
from fstjax.calibration.batch import calibrate_many
from fstjax.calibration.batch import cluster as batch_cluster
from fstjax.calibration.batch import work as batch_work
from fstjax.cli import _application

MARKET = {"spot": 100.0, "rate": "0", "dividend_yield": "0", "style": "european"}


def chain(vol, day="2025-01-17"):
    strike, time = (x.ravel() for x in np.meshgrid(np.linspace(85, 115, 7), [0.5, 1.0]))
    d1 = np.log(100 / strike) / (vol * np.sqrt(time)) + vol * np.sqrt(time) / 2
    price = 100 * norm.cdf(d1) - strike * norm.cdf(d1 - vol * np.sqrt(time))
    return pd.DataFrame({"as of day": day, "years": time, "strike": strike, "call_price": price})


def write(folder, vols):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"day{k:02}.csv" for k in range(len(vols))]
    for path, vol in zip(paths, vols, strict=True):
        chain(vol).drop(columns="as of day").to_csv(path, index=False)
    return paths


def run(files, folder, **keywords):
    return calibrate_many(fst.BlackScholes, files, folder, **MARKET, **keywords)


def test_a_stopped_run_continues_and_only_what_changed_is_fitted_again(tmp_path):
    files, out = write(tmp_path, [0.1, 0.2, 0.3, 0.4]), tmp_path / "fits"

    def interrupt(row):
        if row["name"] == "day01":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(files, out, finished=interrupt)
    assert run(files, out)["status"].tolist() == ["skipped", "skipped", "fitted", "fitted"]

    write(tmp_path, [0.15])
    (out / "day02.fit.json").write_text('{"model":')
    summary = run(files, out)
    assert summary["status"].tolist() == ["fitted", "skipped", "fitted", "skipped"]
    np.testing.assert_allclose(summary["sigma"], [0.15, 0.2, 0.3, 0.4], rtol=1e-6)
    assert [float(Fit.load(path).model.sigma) for path in summary["fit"]] == summary["sigma"].tolist()
    assert run(files[:1], out, seed=1)["status"].item() == "fitted"


def test_another_releases_fits_are_made_again(tmp_path, monkeypatch):
    files = write(tmp_path, [0.2])
    with monkeypatch.context() as earlier:
        earlier.setattr(batch_work, "_version", lambda: "0.1.0")
        run(files, tmp_path / "fits")
    assert [run(files, tmp_path / "fits")["status"].item() for _ in range(2)] == ["fitted", "skipped"]


def test_bad_files_do_not_end_the_command(tmp_path):
    first, second = write(tmp_path / "a", [0.2]) + write(tmp_path / "b", [0.3])
    (tmp_path / "=junk.csv").write_text("nothing,useful\n1,2\n")
    files = [first, tmp_path / "=junk.csv", tmp_path / "absent.csv", second]
    flags = [text for name, value in MARKET.items() for text in ("--" + name.replace("_", "-"), str(value))]
    arguments = ["calibrate-many", *map(str, files), "--out-dir", str(tmp_path), "--model", "black-scholes", *flags]
    result = CliRunner().invoke(_application(), [*arguments, "--json"])
    assert result.exit_code == 3
    assert "absent: failed. Cannot open" in result.stderr
    assert [row["status"] for row in json.loads(result.stdout)["fits"]] == ["fitted", "failed", "failed", "fitted"]
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary["name"].tolist() == ["a_day00", "'=junk", "absent", "b_day00"]
    np.testing.assert_allclose(summary["sigma"], [0.2, np.nan, np.nan, 0.3], rtol=1e-6)
    assert set(run([first, second], tmp_path)["status"]) == {"skipped"}


def test_each_date_is_a_fit_of_its_own(tmp_path):
    days = [chain(0.2, "2025-01-16"), chain(0.3, "2025-01-17"), chain(0.4, "2025-01-20").astype(str)]
    pd.concat(days[:2]).sort_values("strike", kind="stable").to_csv(path := tmp_path / "all.csv", index=False)
    summary = run([path], tmp_path, each_date="As of day")
    assert summary["date"].tolist() == ["2025-01-16", "2025-01-17"]
    np.testing.assert_allclose(summary["sigma"], [0.2, 0.3], rtol=1e-6)

    days[2].loc[1, "strike"] = "ninety"
    pd.concat([days[2], chain(0.5, "")]).to_csv(path, index=False, header=False, mode="a")
    with pytest.warns(CalibrationWarning, match="2 of 4. all.2025-01-20: Line 31"):
        summary = run([path], tmp_path, each_date="As of day")
    assert summary["status"].tolist() == ["skipped", "skipped", "failed", "failed"]
    assert "14, from line 44" in summary["message"][3]


def test_mistakes_are_refused_before_any_fit(tmp_path):
    with pytest.raises(TypeError, match="does not take sopt="):
        run(["a.csv"], tmp_path, sopt=1)
    with pytest.raises(ValueError, match="under one name"):
        run(["a.csv", "a.xlsx"], tmp_path)
    with pytest.raises(ValueError, match="both an input and an output"):
        run([tmp_path / "summary.csv"], tmp_path)
    with pytest.raises(ValueError, match="the same date"):
        run(["a.csv"], tmp_path, each_date="day", date="2025-01-17")


def cluster(workers):
    """Separate processes, with every port on 127.0.0.1 and no dashboard."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def test_stopping_a_worker_midway_loses_nothing(tmp_path):
    vols = np.linspace(0.1, 0.5, 12)
    files = write(tmp_path, vols)
    here = run(files, tmp_path / "here")

    with cluster(2) as local:
        ended, lost = [], []

        def kill_a_busy_worker(row):
            ended.append(row["name"])
            if len(ended) >= 2 and not lost:
                for nanny in local.workers.values():
                    if held := list(local.scheduler.workers[nanny.worker_address].processing):
                        lost.extend([nanny.worker_address, len(ended), held])
                        nanny.process.process._process.kill()  # no goodbye, and no handing over of its work
                        return

        there = run(files, tmp_path / "there", scheduler=local.scheduler_address, finished=kill_a_busy_worker)
        assert lost[1] < len(files) / 2
        assert lost[0] not in local.scheduler.workers
        assert set(run(files, tmp_path / "here", scheduler=local.scheduler_address)["status"]) == {"skipped"}

    assert sorted(ended) == here["name"].tolist()
    np.testing.assert_allclose(there["sigma"], vols, rtol=1e-6)
    for ours, theirs in zip(here["fit"], there["fit"], strict=True):
        assert Fit.load(ours).to_dict() | {"seconds": 0} == Fit.load(theirs).to_dict() | {"seconds": 0}


def test_a_fit_that_kills_its_workers_fails_alone(tmp_path, monkeypatch):
    def fit_or_die(job, _):
        if b"day00" in job:
            os._exit(1)
        return None, "It ran."

    monkeypatch.setattr(batch_cluster, "_fit_packed", fit_or_die)
    files, impatient = write(tmp_path, [0.2] * 3), dask.config.set({"distributed.scheduler.allowed-failures": 0})
    with impatient, cluster(1) as local, pytest.warns(CalibrationWarning):
        summary = run(files, tmp_path / "fits", scheduler=local.scheduler_address)
    assert "Each worker that tried this fit died" in summary["message"][0]
    assert summary["message"].tolist()[1:] == ["It ran."] * 2


def test_losing_the_scheduler_ends_the_run_with_an_error(tmp_path):
    files = [tmp_path / "absent.csv", *write(tmp_path, [0.2])]
    hasty = dask.config.set({"distributed.comm.timeouts.connect": "2s"})
    with hasty, cluster(0) as local, pytest.raises(ConnectionError, match="the same command continues"):
        run(files, tmp_path, scheduler=local.scheduler_address, finished=lambda _: local.sync(local.scheduler.close))


def test_a_cluster_that_cannot_work_is_an_error_and_not_a_wait(tmp_path, monkeypatch):
    files = write(tmp_path, [0.2])
    monkeypatch.setattr(batch_cluster, "PATIENCE_SECONDS", 0.5)
    with cluster(0) as local, pytest.raises(ConnectionError, match="no worker"):
        run(files, tmp_path, scheduler=local.scheduler_address)
    monkeypatch.setattr(batch_cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="No Dask scheduler"):
            run(files, tmp_path, scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")
