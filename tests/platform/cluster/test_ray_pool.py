"""The private Ray's pool. One Ray and one study, with its actors, serve the whole file."""

import ctypes
import json
import os
import random
import re
import signal
import threading
import time

import numpy as np
import pydantic
import pytest
import xarray as xr

import epitune as et
from epitune.platform.cluster import ray_session
from tests.scripts import write
from tests.support import sized


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        session = ray_session.acquire(None, 2)
        with et.Study(tmp_path_factory.mktemp("study"), seed=1, workers=2, verify=sized(False, None)) as opened:
            yield opened
    session.release()


class Parameters(pydantic.BaseModel, arbitrary_types_allowed=True):
    beta: float = 1.0
    weights: np.ndarray = np.ones(3)


@et.simulator(outputs={"series": et.Output(pad="last")})
def mixed(rng, params: Parameters):
    params.weights *= params.beta
    series = rng.gamma(params.weights.sum(), size=rng.integers(1, 9))
    return {"series": series, "legacy": np.random.random(), "python": random.random()}


@et.simulator
def wrapper(rng, large: np.ndarray = np.ones(200_000)):  # noqa: B008
    large[0] += 1  # Ray hands arrays over read-only
    return {"x": mixed(rng, beta=large[0])["series"][0]}


@pytest.mark.parametrize("workers", sized([0], [0, 1]))
def test_numbers_do_not_depend_on_the_workers(study, tmp_path, workers):
    def numbers(study):
        scenarios, count = {"a": {}, "b": {"weights": np.arange(3.0)}}, sized(200, 700)
        runs = study.simulate(mixed, count, scenarios=scenarios, grid={"beta": [1, 2]})
        return {
            name: values.values.tobytes() for name, values in runs.assign(x=study.simulate(wrapper, count).x).items()
        }

    with et.Study(tmp_path, seed=1, workers=workers) as other:
        assert numbers(other) == numbers(study)


def test_actors_are_long_lived_and_have_one_core_and_one_thread_each(study):
    @et.simulator
    def introspect(rng):
        import ray
        import threadpoolctl

        time.sleep(0.01)
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return {
            "pid": os.getpid(),
            "niceness": os.nice(0),
            "threads": threads,
            "cores": ray.get_runtime_context().get_assigned_resources()["CPU"],
        }

    runs = xr.concat([study.simulate(introspect, count) for count in (20, 60)], "replicate")
    assert len(set(runs.pid.values) - {os.getpid()}) in (1, 2)
    assert set(runs.threads.values) == set(runs.cores.values) == {1}
    assert set(runs.niceness.values) == {os.nice(0)}


def test_a_model_declares_the_cores_that_it_needs(study):
    def cores(rng):
        import ray

        return {"cores": ray.get_runtime_context().get_assigned_resources()["CPU"]}

    assert study.simulate(et.simulator(cores, cores=2), 2).cores.values.tolist() == [2, 2]
    with pytest.raises(et.EpituneError, match="bytes of memory"):
        study.simulate(et.simulator(cores, memory=10**15), 3)


def test_a_model_that_cannot_be_sent_is_named(study):
    guard = threading.Lock()

    @et.simulator
    def locked(rng):
        with guard:
            return {"x": 1}

    with pytest.raises(et.EpituneError, match=r"cannot be sent to a worker.*through guard.*workers=0"):
        study.simulate(locked, 2)


RARE = sized(0.95, 0.997)  # each split of a crashed batch costs a new actor


@et.simulator
def doomed(rng, fate: str = "crash"):
    draw = rng.random()
    if draw > RARE:
        if fate == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        elif fate == "hang in Python":
            time.sleep(600)
        elif fate == "hang in C":
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            ctypes.PyDLL(None).sleep(600)
    return {"draw": draw}


@pytest.mark.parametrize(
    ("fate", "kind"), [("crash", "crash"), ("hang in Python", "timeout"), ("hang in C", "timeout")]
)
def test_a_doomed_replicate_is_singled_out_of_its_batch(study, fate, kind):
    calm = study.simulate(doomed.with_params(fate="none"), 2000).draw.values
    first = int(np.argmax(calm > RARE))
    with pytest.warns(et.EpituneWarning, match="1 of"):
        timeout = 1 if kind == "timeout" else None
        runs = study.simulate(doomed.with_params(fate=fate), first + 3, timeout=timeout, on_error="record")
    np.testing.assert_array_equal(runs.draw, np.where(calm > RARE, np.nan, calm)[: first + 3])
    assert [(failure["replicate"], failure["kind"]) for failure in json.loads(runs.attrs["failures"])] == [
        (first, kind)
    ]


def test_a_crash_is_named_with_its_parameters_and_seed(study):
    always = et.simulator(lambda rng, beta=0.5: (os.write(2, b"bad matrix\n"), os._exit(3)), name="always")
    with pytest.raises(et.EpituneError, match=r"always crashed its process.*beta=0.5") as caught:
        study.simulate(always, 1)
    assert re.search(r"always\.run\(seed=\d+\)", str(caught.value))
    assert "printed:\n  bad matrix\n" in str(caught.value)


def test_what_a_model_prints_is_bounded_and_its_last_lines_go_with_a_failure(study):
    @et.simulator
    def talkative(rng, fails: bool = False):
        print(("x" * 99 + "\n") * 100_000 + "day 17")
        if fails:
            raise ValueError("negative count")
        return {"x": 1}

    study.simulate(talkative, 2)
    with pytest.raises(et.EpituneError, match=r"(?s)x\n  day 17\n.*negative count"):
        study.simulate(talkative.with_params(fails=True), 1)
    sizes = study.simulate(et.simulator(lambda rng: {"size": os.fstat(1).st_size}), 50)["size"]
    assert 0 < sizes.max() < 2 << 20


def test_a_worker_that_dies_once_costs_nothing(study, tmp_path):
    marker = str(tmp_path / "died")

    @et.simulator
    def once(rng):
        draw = rng.random()
        if draw > 0.99 and not os.path.exists(marker):  # noqa: PTH110
            os.mkdir(marker)  # noqa: PTH102
            os._exit(1)
        return {"draw": draw}

    runs = study.simulate(once, 1500)
    assert (tmp_path / "died").exists()
    assert runs.draw.values.tolist() == [np.random.default_rng(seed).random() for seed in runs.replicate_seed.values]


def test_a_cached_kernel_is_compiled_once_and_not_once_an_actor(study, tmp_path, monkeypatch):
    source = """
        import os, time
        import numba
        import epitune as et

        @numba.njit(cache=True)
        def kernel(x):
            return 2 * x

        @et.simulator
        def model(rng):
            kernel(1.0)
            time.sleep(0.05)
            return {"pid": os.getpid(), "compiled": sum(kernel.stats.cache_misses.values())}
        """
    monkeypatch.syspath_prepend(write(tmp_path / "compiled_model.py", source).parent)
    model, count = __import__("compiled_model").model, 4
    while len(set((runs := study.simulate(model, count)).pid.values)) < 2:
        count *= 2
    assert sorted(runs.compiled.groupby(runs.pid).max().values) == [0, 1]


def test_workers_run_a_local_module_as_it_stands_in_memory(study, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(write(tmp_path / "settings_module.py", "LEVEL = 1").parent)
    settings = __import__("settings_module")
    model = et.simulator(lambda rng: {"level": settings.LEVEL})
    assert study.simulate(model, 2).level.values.tolist() == [1, 1]
    settings.LEVEL = 2
    assert study.simulate(model, 2).level.values.tolist() == [2, 2]
