"""Runs stay seeded however numba is reached, and when it lacks a private name."""

import random
import sys

import numba
import numpy as np
import pytest

import epitune as et
from epitune.platform.identity import numba_cache
from epitune.platform.model import seeds
from epitune.simulators._shared import compiled
from tests.scripts import python, write


@numba.njit
def draws():
    return np.random.random(), random.random()


MODEL = et.simulator(lambda rng: {"x": np.array(draws())})


def test_a_replicate_that_is_the_first_to_import_numba_is_seeded(tmp_path):
    script = """
        import sys, numpy as np, epitune as et

        @et.simulator
        def model(rng):
            import numba
            return {"x": numba.njit(lambda: np.random.random())()}

        assert "numba" not in sys.modules
        print(model.run(5)["x"])
        """
    assert float(python(write(tmp_path / "main.py", script)).stdout) == MODEL.run(5)["x"][0]


def test_the_public_way_to_seed_gives_the_same_numbers_and_with_neither_it_refuses(monkeypatch):
    expected = MODEL.run(5)["x"].tolist()
    monkeypatch.delattr(sys.modules["numba._helperlib"], "rnd_seed")
    assert MODEL.run(5)["x"].tolist() == expected
    seeds._compiled_seeding.cache_clear()
    monkeypatch.setattr(numba, "njit", None)
    with pytest.raises(et.EpituneError, match="cannot seed the generators of numba"):
        MODEL.run(5)


def test_kernels_are_sent_and_compiled_without_private_names(monkeypatch):
    def twice(n):
        return 2 * n

    assert len(compiled._lean_options()) == 3  # today's numba has them all
    kernel = numba.njit(twice)
    monkeypatch.delattr(numba.core.dispatcher.Dispatcher, "_reduce_states")
    monkeypatch.setattr(type(kernel), "_reduce_states", None, raising=False)
    rebuild, arguments = numba_cache.kernel_reduced(kernel, b"")
    assert rebuild(*arguments)(2) == 4
    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.enable_caching", lambda _: None)
    assert compiled.kernel(twice)(3) == 6
