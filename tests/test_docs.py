"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
import shlex

import pytest
import typer

import epitune
from epitune.cli import app
from epitune.platform.execution import overrides
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"^#+ (.*)", prose, re.M)}


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.stem)
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', page.read_text(), re.DOTALL | re.MULTILINE):
        (tmp_path / name).write_text(text)
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page, "python")))
    with overrides.forced(workers=0, address=None):
        assert runpy.run_path(str(script), run_name="__main__")["__name__"] == "__main__"


def test_the_readme_shows_the_first_study_which_the_study_tests_run():
    assert blocks(PAGES[0], "python") == [(ROOT / "studies" / "first_study.py").read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_commands_parse(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        file, _, anchor = target.partition("#")
        linked = page.parent / file if file else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target
    commands = typer.main.get_command(app).commands
    for line in "".join(blocks(page, "(?:sh|bash)")).replace("\\\n", " ").splitlines():
        if line.startswith("epitune "):
            _, name, *arguments = shlex.split(line, comments=True)
            commands[name].make_context(name, arguments)


def test_every_public_name_is_in_the_reference_with_a_docstring():
    reference = (ROOT / "docs" / "api.md").read_text()
    documented = set(re.findall(r"^::: epitune\.(\w+)$", reference, re.MULTILINE))
    assert documented == {*epitune.__all__, "report", "estimators"} - {"__version__"}
    assert set(re.findall(r"`epitune\.simulators\.(\w+)`", reference)) == set(epitune.simulators.__all__)
    for module in (epitune, epitune.report, epitune.estimators):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
