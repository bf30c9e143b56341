"""The driver's loop, with stand-ins for actors."""

import itertools
import pickle
from concurrent.futures import Future
from types import SimpleNamespace

import pytest
import ray

import epitune as et
from epitune.platform.cluster import actor_group
from epitune.platform.cluster.actor_group import ActorGroup
from epitune.platform.cluster.drain import Drain
from epitune.platform.cluster.ray_pool import RayPool
from epitune.platform.execution.worker import Worker, program_of


@et.simulator
def model(rng):
    return {"x": rng.random()}


def remote(answer):
    """A method whose calls end at once, unless `answer` gives a future that they must wait for."""

    def call(*arguments):
        future = Future()
        try:
            gate, result = answer(*arguments)
            gate.add_done_callback(lambda _: future.set_result(result)) if gate else future.set_result(result)
        except Exception as error:
            future.set_exception(error)
        return SimpleNamespace(future=lambda: future)

    return SimpleNamespace(remote=call)


def simulate(tmp_path, monkeypatch, workers, fault):
    """`fault(actor, call, runs)` may raise, or return a future for the call to wait for."""
    numbers, jobs = itertools.count(), []

    def new_actor(*_):
        number = next(numbers)

        def run(message, *_):
            _, segments, terms, _ = pickle.loads(message)
            gate = fault(number, "run", segments.sizes.sum())
            return gate, pickle.dumps(Worker(program_of(jobs[0]), may_exit=False).run(segments, terms, allowance=0))

        description = {"node": "node", "host": "host", **actor_group._VERSIONS}
        describe = remote(lambda: (fault(number, "describe", 0), description))
        return SimpleNamespace(describe=describe, prepare=remote(lambda *_: (None, [])), run=remote(run))

    def drain(_, job, queue, terms, listener):
        jobs.append(job)
        Drain(ActorGroup(workers, workers), job, lambda: (0, None), queue, terms, listener).run()

    actors = SimpleNamespace(options=lambda **_: SimpleNamespace(remote=new_actor))
    monkeypatch.setattr(actor_group, "_actor_class", lambda: actors)
    monkeypatch.setattr(ray, "kill", lambda _: None)
    monkeypatch.setattr(RayPool, "drain", drain)
    with et.Study(tmp_path, workers=workers, progress=False) as study:
        runs = study.simulate(model, 300)
    assert runs.x.values[::50].tolist() == [model.run(seed)["x"] for seed in runs.replicate_seed.values[::50]]


def test_actors_that_are_slow_to_start_or_to_load_hold_nothing_up(tmp_path, monkeypatch):
    calls, never, first_is_working, newcomer_is_loading = [], Future(), Future(), Future()

    def fault(actor, call, runs):
        calls.append((actor, call, runs))
        if actor and call == "describe":
            return never if actor % 2 else first_is_working
        if actor and not runs:
            if not newcomer_is_loading.done():
                newcomer_is_loading.set_result(None)
            return never
        # At most two calls are in flight, so by the third a batch has come back.
        if sum(kind == "run" for _, kind, _ in calls) == 3:
            first_is_working.set_result(None)
            return newcomer_is_loading
        return None

    simulate(tmp_path, monkeypatch, 1000, fault)
    first_batch = next(position for position, (_, _, runs) in enumerate(calls) if runs)
    assert first_batch < 50
    assert any(call == "run" and not runs for _, call, runs in calls)


def test_workers_that_ray_ends_for_memory_give_one_warning(tmp_path, monkeypatch):
    def fault(actor, call, runs):
        if actor < 2 and runs:
            raise ray.exceptions.OutOfMemoryError("Task was killed")

    with pytest.warns(et.EpituneWarning, match=r"running out of memory.*memory=") as caught:
        simulate(tmp_path, monkeypatch, 1, fault)
    assert len(caught) == 1
