"""The step `simulate`: solves for what is held, adds replicates up to a precision, and has the result written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.platform.design import Design, Point
from epitune.platform.errors import warn
from epitune.platform.execution.batch import Terms
from epitune.platform.execution.simulation import precision
from epitune.platform.execution.simulation.plan import Plan, coordinate
from epitune.platform.execution.simulation.request import Request
from epitune.platform.execution.step import Step
from epitune.platform.garbage import collecting_seldom
from epitune.platform.model.outputs import Floats
from epitune.platform.plain import to_json
from epitune.platform.runner import Runner
from epitune.platform.storage.store import Store

if TYPE_CHECKING:
    import xarray as xr


def simulate(store: Store, step: Step, request: Request) -> xr.Dataset:
    dataset = None
    # A held parameter rests on other models' runs too, so that result is put together again from the logs.
    if step.path.exists() and not request.holding:
        step.runner.check_stored(request.model, request.first_plan.points())
        if step.stored.has_given(step.request):
            dataset = _writer().stored_simulation(step.path, step.key)
    if dataset is None:
        dataset = _run(store, step, request)
        step.stored.note_given(step.request)
    for warning in dataset.attrs.get("warnings", "").splitlines():
        warn(warning)
    return dataset


def _run(store: Store, step: Step, request: Request) -> xr.Dataset:
    runner, plan = step.runner, request.first_plan
    held = _Held(request, runner) if request.holding else None
    attrs: dict[str, Any] = {"vary": to_json(request.varied)} if request.varied else {}
    warnings, stages = [], 1
    points, counted = held.points(plan) if held else plan.points(), 0
    while request.precision is not None:
        runner.asked_again, counted = counted, points.runs
        runs = runner.execute(request.model, points, request.outputs, keep_going=runner.on_error == "record")
        found = precision.widths(runs, request.cells, request.precision)
        attrs["precision"] = to_json({w.output: {"wanted": w.wanted, "reached": w.reached} for w in found})
        if all(width.reached <= width.wanted for width in found):
            break
        count = min(precision.next_replicates(found, plan.replicates), _affordable(request, held))
        if count <= plan.replicates:
            warnings.append(_shortfall(request, found, plan))
            break
        plan, stages = request.plan(count), stages + 1
        points = held.points(plan) if held else plan.points()

    terms = Terms(request.outputs, runner.timeout, keep_going=runner.on_error == "record")
    runner.asked_again = counted
    selection, failures = runner.select(request.model, points, terms)
    attrs["rounds"] = runner.tally.rounds + stages if held else stages
    coords = _drawn_coordinates(request, plan)
    if held:
        coords |= held.coordinates(plan)
        attrs |= held.attrs()
        warnings += held.solver.notes
    if warnings := warnings + runner.model_warnings:
        attrs["warnings"] = "\n".join(warnings)
    outcome = _writer().Outcome(points, selection, failures, coords, attrs)
    return _writer().write_simulation(store, step, runner.seed, plan, outcome)


def _affordable(request: Request, held: _Held | None) -> int:
    assert request.budget is not None
    # New draws need solving too, while cells are solved only once.
    for_holding = 0 if held is None else held.solver.budget if request.varied else held.solver.spent
    return (request.budget - for_holding) // request.cells


def _shortfall(request: Request, found: Sequence[precision.Width], plan: Plan) -> str:
    worst = max(found, key=lambda width: width.reached / width.wanted)
    needed = precision.replicates_needed(found, plan.replicates) * request.cells
    estimate = f"It would take about {float(f'{needed:.2g}'):,.0f} runs, and the" if np.isfinite(needed) else "The"
    return (
        f"The precision was not reached: after {plan.replicates:,} replicates the mean of {worst.output} is known to "
        f"±{worst.reached:.2g}, where ±{worst.wanted:g} was asked. {estimate} budget is {request.budget:,}. "
        "Raise budget= to go on."
    )


def _drawn_coordinates(request: Request, plan: Plan) -> dict[str, Any]:
    """Over replicates; and over scenarios too where one of them sets the input, so that each run has its own value."""
    coords: dict[str, Any] = {}
    for name in request.varied:
        if name in plan.grid:
            continue
        drawn = [draw[name] for draw in plan.draws]
        if any(name in changes for changes in (plan.scenarios or {}).values()):
            values = [changes.get(name, value) for changes in (plan.scenarios or {}).values() for value in drawn]
            coords[name] = (("scenario", "replicate"), coordinate(values).reshape(-1, plan.replicates))
        else:
            coords[name] = (("replicate",), coordinate(drawn))
    return coords


class _Held:
    """The calibrated parameters, solved for each cell and draw. A solution is kept as replicates are added."""

    def __init__(self, request: Request, runner: Runner) -> None:
        assert request.holding is not None
        self._request, self._holding, self._runner = request, request.holding, runner
        budget = request.budget and max(request.budget - request.cells * request.first_plan.replicates, 1)
        if budget and request.precision is not None:
            budget = min(budget, request.budget_for_holding)
        self.solver = self._holding.solver(runner, budget)
        self._params: list[list[dict[str, Any]]] = [[] for _ in range(request.cells)]
        self._solutions: list[Any] = []

    def points(self, plan: Plan) -> Design:
        known, per_cell = len(self._params[0]), len(plan.draws) or 1
        if known < per_cell:
            places = np.arange(self._request.cells * per_cell).reshape(-1, per_cell)[:, known:]
            asked = [dict(point.params) for point in plan.points().take(places.ravel())]
            solution = self.solver.solve(asked, None if plan.draws or not plan.shape else plan.names_of_cells())
            self._solutions.append(solution)
            for cell, params in enumerate(self._params):
                params += solution.params[cell * places.shape[1] : (cell + 1) * places.shape[1]]
        size = 1 if plan.draws else plan.replicates
        return Design.of([Point(params, range(n, n + size)) for cell in self._params for n, params in enumerate(cell)])

    def coordinates(self, plan: Plan) -> dict[str, Any]:
        dims = (*plan.labels, *(("replicate",) if plan.draws else ()))

        def joined(part: str, name: str) -> Floats:
            pieces = [np.reshape(getattr(solution, part)[name], (*plan.shape, -1)) for solution in self._solutions]
            return np.concatenate(pieces, axis=-1) if plan.draws else pieces[0][..., 0]

        coords: dict[str, Any] = {name: (dims, joined("values", name)) for name in self._holding.parameters}
        for name in self._solutions[0].miss:
            about = f"{name} on fresh seeds, less the value that is held"
            tolerance = self._holding.targets[name].tolerance
            coords[f"{name}_miss"] = (dims, joined("miss", name), {"long_name": about, "tolerance": tolerance})
            coords[f"{name}_miss_se"] = (dims, joined("miss_se", name), {"long_name": f"Standard error of {about}"})
        for name, fitted in self._holding.inputs.items():
            scenarios = (plan.scenarios or {}).values()
            if name not in plan.grid and name not in self._request.varied and any(name in each for each in scenarios):
                coords[name] = (("scenario",), np.array([each.get(name, fitted) for each in scenarios], dtype=float))
        return coords

    def attrs(self) -> dict[str, Any]:
        counted: dict[str, Any] = {}
        self._runner.tally.conclude(counted)
        inputs = {name: self._holding.attrs(name) for name in self._holding.inputs}
        failed = {"hold_failures": counted["notes"]} if "notes" in counted else {}
        held = {"held": " ".join(self._holding.parameters), "hold_inputs": to_json(inputs)}
        return {**held, **self.solver.summary(), **failed}


def _writer() -> Any:
    """Imported as late as can be: a first run then loads xarray while it waits for Ray to start."""
    with collecting_seldom():
        from epitune.platform.execution.simulation import dataset
    return dataset
