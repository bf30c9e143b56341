"""Each study script runs in quick mode, and its report opens in a browser with no error and no request."""

import re

import pytest

from tests import scripts
from tests.report.browser import chromium
from tests.support import ROOT

STUDIES = sorted(script.stem for script in (ROOT / "studies").glob("*.py"))
PAPERS = {"remote_community", "bidirectional_tracing", "traffic_lights", "alert_levels", "victoria_lockdown"}


def test_every_paper_has_a_study():
    assert set(STUDIES) >= PAPERS


# One test does both, so that workers which share the tests never run a study twice.
@pytest.mark.parametrize("name", STUDIES)
def test_a_quick_study_writes_a_report_that_opens(name, tmp_path):
    script = ROOT / "studies" / f"{name}.py"
    scripts.run([*scripts.EPITUNE, "run", script, "--workers", "0", "--quick"], tmp_path, MPLBACKEND="Agg")
    (page,) = tmp_path.glob("results/*/report.html")
    html = page.read_text(encoding="utf-8")
    steps = re.findall(r'<section id="step-.*?</section>', html, re.DOTALL)
    steps = [step for step in steps if not step.startswith('<section id="step-fits.')]  # several fits side by side
    assert len(steps) == len([file for file in page.parent.glob("*.nc") if not file.name.endswith(".runs.nc")]) > 0
    assert all(re.search(r'<p class="finding">\w', step) for step in steps)
    assert "Sobol" in steps[-1]
    assert "<figure>" in steps[-1], "the sensitivity analysis is too small to give an index"
    assert all((page.parent / link).is_file() for link in re.findall(r'href="(tables/.*?)"', html))
    with chromium() as browser:
        assert browser.open(page) == ([], [])
        assert browser.evaluate("document.images.length") == html.count("<figure>")
        assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert not re.search(r"\b(nan|NaT|inf)\b", browser.evaluate("document.body.innerText"))
