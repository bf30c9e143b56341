import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import WHOLE

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

if not WHOLE:
    # The corners of each built-in model need bounds-checked kernels. With every test using those, none compiles twice.
    os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")


def pytest_collection_modifyitems(config, items):
    if not WHOLE:
        long = [item for item in items if item.get_closest_marker("validation")]
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if item not in long]


@pytest.fixture(autouse=True)
def no_outside_cluster(monkeypatch):
    """A test must never attach to a cluster that the developer's shell names."""
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture(autouse=True)
def no_repeats(monkeypatch):
    """Repeating a replicate starts a process for each new model. `make validate` and tests/platform/identity do it."""
    if not WHOLE:
        monkeypatch.setenv("EPITUNE_VERIFY", "never")
