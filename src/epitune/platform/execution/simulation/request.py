"""The arguments of `simulate`, checked before anything runs, and the plan that they give for any number of runs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from epitune.platform.design import Design
from epitune.platform.errors import EpituneError, whole_number
from epitune.platform.execution.simulation.plan import Plan, parse_grid, parse_outputs, parse_scenarios
from epitune.platform.execution.simulation.precision import parse_precision
from epitune.platform.identity.design_keys import design_numbers
from epitune.platform.identity.job import Job
from epitune.platform.model.draws import Draws, Row, even_draws, is_joint, joint_draws
from epitune.platform.model.inputs import require_inputs, without
from epitune.platform.model.simulator import Simulator
from epitune.platform.model.space import Factor, may_refuse, parse_vary, refusal
from epitune.platform.runner import Runner
from epitune.platform.sizes import require_room

DEFAULT_REPLICATES = 100
# Enough for a share within 0.001, and an end to a precision that was given in the wrong units.
DEFAULT_BUDGET_FOR_PRECISION = 1_000_000


class Holding(Protocol):
    """A fit whose targets are to be kept. `calibration/hold` makes it."""

    @property
    def parameters(self) -> Sequence[str]:
        """Those that are solved for."""

    @property
    def inputs(self) -> Mapping[str, float]:
        """The targets that may be inputs, with the values that were fitted."""

    @property
    def targets(self) -> Mapping[str, Any]:
        """Each held target, which has a `tolerance`."""

    @property
    def identity(self) -> Any: ...
    def attrs(self, name: str) -> Mapping[str, str]: ...
    def parse_vary(self, vary: Any) -> list[Factor]: ...
    def solver(self, runner: Runner, budget: int | None = None) -> Any: ...


class Request:
    def __init__(
        self,
        model: Simulator,
        seed: int,
        folder: Path,
        *,
        replicates: int | None,
        scenarios: Any,
        grid: Any,
        vary: Any,
        posterior: Any,
        holding: Holding | None,
        outputs: Any,
        precision: Any,
        budget: int | None,
    ) -> None:
        self.model, self.holding, self._seed, self._folder = model, holding, seed, folder
        self.targets = tuple(holding.inputs) if holding else ()
        self.outputs = parse_outputs(outputs)
        self.precision = parse_precision(precision, self.outputs)
        self.budget = budget if budget is None else whole_number("budget", budget)
        if self.budget is None and self.precision is not None:
            self.budget = DEFAULT_BUDGET_FOR_PRECISION
        self._cells = Plan(parse_scenarios(model, scenarios, self.targets), parse_grid(model, grid, self.targets), 1)
        self.cells = math.prod(self._cells.shape)
        self._joint, self._factors = self._parse_vary(vary, posterior)
        self._refuse_setting_what_is_held()
        self.first_plan = self.plan(self._first_count(replicates))

    @property
    def varied(self) -> dict[str, str]:
        """Where each drawn input comes from, in words."""
        joint = dict.fromkeys(self._joint.names if self._joint else (), "joint draws")
        return joint | {factor.name: str(factor) for factor in self._factors}

    def plan(self, replicates: int) -> Plan:
        """A plan of more replicates begins with the same ones."""
        runs = self.cells * replicates
        require_room(
            f"A simulation of {replicates:,} replicates" + (f" in {self.cells:,} cells" if self.cells > 1 else ""),
            points=runs if self.varied else self.cells,
            runs=runs,
            parameters=len(self.varied) + len(self._cells.grid),
            budget=self.budget,
            extra_bytes=replicates * _bytes_of_a_draw(len(self.varied)),
            runs_in_memory=False,
            folder=self._folder,
            advice="Lower replicates=, or give fewer scenarios or grid points.",
        )
        return dataclasses.replace(self._cells, replicates=replicates, draws=self._draws(replicates))

    def key(self, job: Job) -> list[Any]:
        """All that decides the result. Making it validates every point."""
        plan = self.first_plan
        points = plan.points()
        held = {name: values for name, values in points.columns.items() if name in self.targets}
        unheld = Design(without(points.columns, self.targets), points.replicates)
        key = [plan.labels, plan.replicates, design_numbers(job, unheld), self.outputs]
        if self.holding:
            key += [self.holding.identity, {name: list(map(repr, values)) for name, values in held.items()}]
        if self.precision is not None:
            key += [self.precision, self.varied, self._joint and self._joint.rows]
        return key + ([self.budget] if self.holding or self.precision is not None else [])

    def _first_count(self, replicates: int | None) -> int:
        if replicates is not None:
            return whole_number("replicates", replicates)
        if self.model.deterministic and not self.varied:
            return 1
        count = len(self._joint) if self._joint and self.precision is None else DEFAULT_REPLICATES
        if self.budget is None:
            return count
        return max(min(count, (self.budget - self.budget_for_holding) // self.cells), 1)

    @property
    def budget_for_holding(self) -> int:
        """What is set aside while the number of replicates is ours to choose."""
        return self.budget // 2 if self.holding and self.budget else 0

    def _parse_vary(self, vary: Any, posterior: Any) -> tuple[Draws | None, list[Factor]]:
        joint, factors = None if posterior is None else joint_draws(self.model, posterior), []
        if is_joint(vary):
            if joint:
                raise EpituneError("The posterior gives joint draws already. Join the two in one DataFrame for vary=.")
            joint = joint_draws(self.model, vary, self.targets)
        elif vary is not None:
            require_inputs(self.model, vary if isinstance(vary, Mapping) else (), self.targets)
            factors = self.holding.parse_vary(vary) if self.holding else parse_vary(self.model, vary)
        given = [factor.name for factor in factors] or (joint.names if joint and vary is not None else ())
        for name in given:
            if name in self._cells.grid:
                raise EpituneError(f"{name} is in both grid= and vary=. Give it in one of them.")
            if factors and joint and name in joint.names:
                raise EpituneError(f"The posterior has draws of {name}, so leave it out of vary=.")
        return joint, factors

    def _refuse_setting_what_is_held(self) -> None:
        places = {f"The scenario {label!r}": changes for label, changes in (self._cells.scenarios or {}).items()}
        for where, names in {**places, "grid=": self._cells.grid, "vary=": self.varied}.items():
            if name := next((name for name in (self.holding.parameters if self.holding else ()) if name in names), ""):
                instead = f"Set {' or '.join(self.targets)} there instead, or leave" if self.targets else "Leave"
                raise EpituneError(f"{where} sets {name}, which hold= solves for. {instead} hold= out.")

    def _draws(self, count: int) -> Sequence[Row]:
        joint = self._joint.first(count).rows if self._joint else ()
        if not self._factors:
            return joint
        cells = [cell.params for cell in self._cells.cells()]
        is_constrained = may_refuse(self.model, without(self.varied, self.targets))

        def refusal_of(row: Row, number: int) -> str | None:
            """Replicates are paired, so a draw must suit every cell."""
            drawn = {**joint[number], **row} if joint else row
            changes = (without({**drawn, **cell}, self.targets) for cell in cells if is_constrained)
            return next(filter(None, (refusal(self.model, each) for each in changes)), None)

        even = even_draws(self._factors, count, self._seed, refusal_of).rows
        return [{**one, **other} for one, other in zip(joint, even, strict=True)] if joint else even


def _bytes_of_a_draw(inputs: int) -> int:
    """A replicate's number and seed, and a dict of floats."""
    return 16 + (200 + 60 * inputs if inputs else 0)
