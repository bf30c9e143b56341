import pytest

import epitune as et


@pytest.fixture
def study(tmp_path):
    with et.Study(tmp_path, workers=0, progress=False) as study:
        yield study
