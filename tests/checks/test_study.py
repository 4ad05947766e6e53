import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

from mmanova_ppl.checks.study.fingerprint import Fingerprint
from mmanova_ppl.checks.study.runner import run_study
from mmanova_ppl.support.errors import MmanovaError

calls = []
failures = {}


def noise(rng, scale=1.0):
    calls.append(None)
    if len(calls) in failures:
        raise failures[len(calls)]
    return {"x": scale * rng.normal(size=2), "file": "text"}


@pytest.fixture(autouse=True)
def forget_calls():
    calls.clear()
    failures.clear()


def test_replicates_differ_and_a_longer_study_starts_the_same():
    short, long = (run_study(noise, count, rng=1) for count in (3, 5))
    assert long["x"].shape == (5, 2)
    assert len(np.unique(long["x"])) == 10
    np.testing.assert_array_equal(short["x"], long["x"][:3])


@pytest.mark.slow
def test_threads_and_a_dask_cluster_give_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")

    def draw(rng):
        return {"x": rng.normal(size=2)}

    def slow_beside_a_failure(rng):
        number = rng.bit_generator.seed_seq.spawn_key[-1]
        (tmp_path / f"started {number}").touch()
        if number == 0:
            raise ZeroDivisionError
        time.sleep(0.3)
        return {"x": number}

    here = run_study(draw, 12, rng=1)["x"]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run_study(draw, 12, rng=1, executor=pool)["x"], here)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        for count in (5, 12):
            there = run_study(draw, count, rng=1, executor=client, checkpoint=tmp_path / "kept")
        with pytest.raises(ZeroDivisionError):
            run_study(
                slow_beside_a_failure, 50, rng=1, executor=client, checkpoint=tmp_path / "cut"
            )
    started = {path.name.split()[1] for path in tmp_path.glob("started *")}
    assert {path.stem for path in tmp_path.glob("cut/*/*.npz")} == started - {"0"} != set()
    assert len(started) < 50
    np.testing.assert_array_equal(there["x"], here)


@pytest.mark.parametrize("stop", [KeyboardInterrupt(), ZeroDivisionError()])
def test_an_interrupted_study_resumes_where_it_stopped(tmp_path, stop):
    failures[5] = stop
    with pytest.raises(type(stop)):
        run_study(noise, 8, rng=1, checkpoint=tmp_path)
    resumed = run_study(noise, 8, rng=1, checkpoint=tmp_path)
    assert len(calls) == 5 + 4
    np.testing.assert_equal(resumed, run_study(noise, 8, rng=1))


def test_a_failure_in_a_pool_keeps_every_replicate_that_ran(tmp_path):
    failures[3] = ZeroDivisionError()
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        run_study(noise, 30, rng=1, checkpoint=tmp_path, executor=pool)
    assert len(list(tmp_path.glob("*/*.npz"))) == len(calls) - 1


def test_studies_that_share_a_directory_stay_apart(tmp_path):
    studies = [(noise, 1), (noise, 2), (partial(noise, scale=2), 1), (partial(noise, scale=3), 1)]
    for replicate, seed in studies * 2:
        kept = run_study(replicate, 2, rng=seed, checkpoint=tmp_path)
        np.testing.assert_equal(kept, run_study(replicate, 2, rng=seed))
    assert len(list(tmp_path.iterdir())) == 4


def test_a_damaged_replicate_runs_again(tmp_path):
    first = run_study(noise, 3, rng=1, checkpoint=tmp_path)
    (file,) = tmp_path.glob("*/1.npz")
    file.write_bytes(file.read_bytes()[:40])
    np.testing.assert_equal(run_study(noise, 3, rng=1, checkpoint=tmp_path), first)
    assert len(calls) == 4


def test_fingerprints_see_data_closures_and_text():
    def closure(value):
        return lambda: value

    table = pd.DataFrame({"g": ["a", "b"], "y": [1.0, 2.0]})
    values = [table, table.assign(y=[1.0, 3.0]), table.rename(columns={"y": "z"}), 1, 1.0]
    values += [np.zeros(4), np.zeros((2, 2)), lambda: 1]
    values += [lambda: 2]
    assert len({Fingerprint(closure(value)).digest for value in values}) == len(values)
    assert Fingerprint(closure(table.copy())).digest == Fingerprint(closure(table)).digest


def test_fingerprints_are_the_same_in_another_process():
    value = "({'a', 'b', 'c', 'd'}, Fingerprint.__init__)"
    script = f"from {Fingerprint.__module__} import Fingerprint; print(Fingerprint({value}).digest)"
    there = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert there.stdout.strip() == Fingerprint(eval(value)).digest


def test_code_without_text_is_told_apart_by_its_results_and_resumes_with_a_warning(tmp_path):
    studies = [eval(f"lambda rng: {{'x': rng.normal() + {shift}}}") for shift in (0, 1)]
    first, second = (run_study(each, 3, rng=1, checkpoint=tmp_path)["x"] for each in studies)
    np.testing.assert_allclose(second, first + 1)
    with pytest.warns(UserWarning, match="resumes from"):
        again = run_study(studies[0], 3, rng=1, checkpoint=tmp_path)["x"]
    np.testing.assert_array_equal(again, first)


def test_progress_goes_to_standard_error(capsys):
    run_study(noise, 3, rng=1, progress=True, label="trial")
    out, err = capsys.readouterr()
    assert not out
    assert "trial" in err and "3/3" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "`replicates` cannot be 0"),
        ({"rng": None, "checkpoint": "unused"}, "same seed"),
        ({"rng": -1}, "`rng` cannot be -1"),
        ({"executor": 4}, "Dask client"),
        ({"checkpoint": __file__}, "Cannot keep a checkpoint"),
        ({"replicate": lambda rng: 1.0}, "must return a dict"),
        ({"replicate": lambda rng: {"x": np.ones(rng.integers(99))}}, "same names and shapes"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(MmanovaError, match=message):
        run_study(**{"replicate": noise, "replicates": 3, "rng": 1, **options})
