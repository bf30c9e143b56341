"""Work that cannot fit is refused before it is built."""

import pytest

import epitune as et
from epitune.platform.sizes import require_room, usable_memory


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ({"points": 2000, "budget": 1000}, "needs 2,000 runs, more than budget=1,000"),
        ({"points": 10**400}, "a step takes at most"),
        ({"points": 10**11}, "TB of memory"),
        ({"points": 1, "runs": 10**12, "runs_in_memory": False}, "the disk that holds"),
    ],
)
def test_what_cannot_fit_is_refused(counts, words, tmp_path):
    with pytest.raises(et.EpituneError, match=f"^A design .*{words}.*Ask for less.$"):
        require_room("A design", folder=tmp_path, advice="Ask for less.", **counts)
    require_room("A design", points=10**5, budget=10**5, folder=tmp_path)


@pytest.mark.parametrize(
    ("step", "options"),
    [
        *(("sensitivity", {"method": method, "samples": 2**40}) for method in ("sobol", "prcc", "morris")),
        ("sensitivity", {"samples": 2**24, "budget": 1000}),
        ("posterior", {"target": et.Observed("x", [3, 4]), "particles": 10**10}),
    ],
)
def test_a_step_of_an_absurd_size_is_refused_before_any_run(tmp_path, step, options):
    model = et.simulator(lambda rng, a=1.0, b=1.0: {"x": rng.poisson(a + b, size=2)})
    with et.Study(tmp_path, workers=0) as study, pytest.raises(et.EpituneError, match=r"too large|the budget is 1,000"):
        getattr(study, step)(model, vary={"a": (1, 2), "b": (1, 2)}, **options)
    assert not any(log.stat().st_size for log in tmp_path.glob("runs/*"))


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_a_control_group_limits_memory(tmp_path, line, file):
    for name, text in {"self/cgroup": line, file: "123456", "job/step/memory.max": "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_memory(tmp_path, tmp_path) == (123456, "the limit of this job or container")
