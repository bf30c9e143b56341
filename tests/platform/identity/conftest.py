import pytest

from tests.platform.identity.projects import Project


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.delenv("EPITUNE_VERIFY", raising=False)
    made = Project(tmp_path / "project", monkeypatch)
    yield made
    made.forget()
