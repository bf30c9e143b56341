import pytest

from epitune.sensitivity.methods import delta
from tests.support import sized


@pytest.fixture(autouse=True)
def _fewer_resamples_of_delta(monkeypatch):
    """SALib's densities take seconds for each output."""
    monkeypatch.setattr(delta, "RESAMPLES", sized(8, delta.RESAMPLES))
