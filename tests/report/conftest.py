import functools

import pytest

import epitune as et
from tests.report import labelled


@pytest.fixture(scope="package")
def labelled_study(tmp_path_factory):
    with et.Study(tmp_path_factory.mktemp("labelled"), seed=1, workers=0, progress=False, verify=False) as study:
        yield study


@pytest.fixture(scope="package")
def step(labelled_study):
    """The Dataset of one of the labelled models' steps, which is run once."""

    @functools.cache
    def dataset(name):
        result = labelled.run_step(labelled_study, name)
        return getattr(result, "dataset", result)

    return dataset
