import html
import http.server
import json
import re
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epitune import EpituneError, report
from epitune.report.simulation import layout
from tests.report import made_up
from tests.report.browser import chromium, open_page

HOSTILE = ["<script>document.title='run'</script>", '"><img src=x onerror=alert(1)>', "=1+1 $\\x$ {{ 7*7 }} \x01東京"]


def save(folder, name, dataset):
    dataset.assign_attrs(name=name).to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
    return folder / f"{name}.nc"


def write(folder, *files, title="Study"):
    return report.write_report(files, folder / "report.html", title=title)


def sections(page):
    """Each step's text, by its anchor."""
    found = re.findall(r'<section id="step-(.*?)">(.*?)</section>', page.read_text(encoding="utf-8"), re.DOTALL)
    return {anchor: html.unescape(re.sub("<.*?>", "", body)) for anchor, body in found}


def numbers_only(**attrs):
    """A result that is quick to report."""
    return made_up.runs()[["peak"]].assign_attrs(attrs)


@pytest.fixture
def server():
    class Empty(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Empty) as listening:
        threading.Thread(target=listening.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}"
        listening.shutdown()


def test_the_browser_detects_errors_and_requests(tmp_path, server):
    (tmp_path / "bad.html").write_text(
        f'<link rel="stylesheet" href="{server}/style.css"><script>missing()</script>'
        '<img src="data:image/svg+xml,<svg">'
    )
    errors, requests = open_page(tmp_path / "bad.html")
    assert requests == [f"{server}/style.css"]
    assert "missing is not defined" in " ".join(errors)
    assert "broken image" in " ".join(errors)


def test_users_text_stays_text_in_a_page_that_asks_for_nothing_and_fits_a_phone(tmp_path, server):
    runs = made_up.runs(HOSTILE)[["infections", "incidence"]].rename(infections=HOSTILE[1])
    runs[HOSTILE[1]].attrs.update(units=HOSTILE[0], long_name=HOSTILE[2])
    failure = {"params": {"a": HOSTILE[0]}, "replicate": 0, "seed": 1, "kind": "error", "detail": HOSTILE[1]}
    runs.attrs.update(
        name=HOSTILE[0],
        model=HOSTILE[1],
        parameters=json.dumps({HOSTILE[0]: HOSTILE[1]}),
        scenarios=json.dumps({label: {"a": label} for label in HOSTILE}),
        failures=json.dumps([failure]),
    )
    runs.to_netcdf(tmp_path / "a <b> #1.nc", engine="h5netcdf")
    page = write(tmp_path, tmp_path / "a <b> #1.nc", title="</title>" + HOSTILE[0])
    with chromium() as browser:
        assert browser.open(page, width=380) == ([], [])
        assert browser.evaluate("document.title") == "</title>" + HOSTILE[0]
        assert browser.evaluate("[document.scripts.length, document.images.length]") == [0, 3]
        assert all(label in browser.evaluate("document.body.innerText") for label in HOSTILE[:2])
        assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
        links = browser.evaluate("[...document.links].map(link => link.getAttribute('href'))")
        assert all(browser.evaluate(f"!!document.getElementById({link[1:]!r})") for link in links if link[0] == "#")
        assert {tmp_path / link for link in links if link[0] != "#"} == set((tmp_path / "tables").iterdir())
        # The page's policy would stop a request even if one got in.
        fetch = f"fetch('{server}', {{mode: 'no-cors'}}).then(() => 'sent', () => 'refused')"
        assert browser.evaluate(fetch) == "refused"
    assert pd.read_csv(tmp_path / "tables" / "a-b-1.differences.csv")["scenario"].iloc[-1] == "'" + HOSTILE[2]


def test_steps_keep_their_order_and_their_own_tables(tmp_path):
    results = {name: made_up.runs(seed=seed)[["peak"]] for seed, name in enumerate(["z", "a b", "A-b"])}
    page = write(tmp_path, *(save(tmp_path, name, runs) for name, runs in results.items()))
    found = sections(page)
    assert list(found) == ["z", "a-b", "a-b-2"]
    for (anchor, words), runs in zip(found.items(), results.values(), strict=True):
        mean = runs["peak"].mean().item()
        assert f"is {mean:.3g} people/day (95% CI" in words
        assert pd.read_csv(tmp_path / "tables" / f"{anchor}.summary.csv")["mean"].item() == pytest.approx(mean)


def test_the_finding_gives_what_the_best_scenario_averts(tmp_path):
    runs = made_up.runs(["none", "masks", "lockdown"])[["infections"]]
    averted = (runs["infections"][0] - runs["infections"][2]).mean().item()
    words = sections(write(tmp_path, save(tmp_path, "runs", runs)))["runs"]
    assert f"Against “none”, “lockdown” lowers it by {averted:.0f} people (95% CI" in words


def test_a_step_is_marked_if_its_model_was_edited_since(tmp_path):
    steps = {
        "new": numbers_only(model_fingerprint="b", created="2026-01-02T00:00:00+00:00"),
        "old": numbers_only(model_fingerprint="a"),
        "other": numbers_only(model_fingerprint="c", model="another"),
    }
    found = sections(write(tmp_path, *(save(tmp_path, name, runs) for name, runs in steps.items())))
    assert [name for name, words in found.items() if "The model was edited since" in words] == ["old"]


def test_units_of_time_stay_numbers(tmp_path):
    runs = numbers_only()
    runs["peak"].attrs["units"] = "days since the first case"
    words = sections(write(tmp_path, save(tmp_path, "runs", runs)))["runs"]
    assert f"{runs['peak'].mean().item():.3g} days since the first case" in words


def test_a_large_result_is_never_read_whole(tmp_path, monkeypatch):
    values = np.random.default_rng(0).random((2, 4000, 500))
    runs = xr.Dataset({"x": (("scenario", "replicate", "day"), values)}, {"scenario": ["a", "b"]}, numbers_only().attrs)
    file = save(tmp_path, "large", runs)
    monkeypatch.setattr(layout, "MOST_VALUES_READ", 50_000)
    write(tmp_path, save(tmp_path, "imports", numbers_only()))
    tracemalloc.start()
    try:
        page = write(tmp_path, file)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 4
    assert "the first 100 of 4,000 replicates" in sections(page)["large"]


def test_bad_files_are_named_and_the_last_report_is_kept(tmp_path):
    good = save(tmp_path, "good", numbers_only())
    (tmp_path / "report.html").write_text("the last report")
    (tmp_path / "cut.nc").write_bytes(good.read_bytes()[:900])
    bad = {
        tmp_path / "absent.nc": "no result file",
        tmp_path / "cut.nc": "cannot be read as netCDF",
        save(tmp_path, "foreign", xr.Dataset({"x": 1})): "not the result of an Epitune step",
        save(tmp_path, "future", numbers_only(epitune_format=99)): "has format 99",
    }
    for file, message in bad.items():
        with pytest.raises(EpituneError, match=message) as raised:
            write(tmp_path, good, file)
        assert file.name in str(raised.value)
    with pytest.raises(EpituneError, match="no results"):
        write(tmp_path)
    with pytest.raises(EpituneError, match="cannot replace"):
        report.write_report([good], good, title="Study")
    assert (tmp_path / "report.html").read_text() == "the last report"
