"""Study, the one object that a script talks to."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from epitune.fitted import held_key, holding_of, simulator_of
from epitune.platform.cluster.ray_pool import RayPool
from epitune.platform.errors import EpituneError, whole_number
from epitune.platform.execution import overrides
from epitune.platform.execution.dry_run import sized_in_a_dry_run
from epitune.platform.execution.pool import InProcessPool, Pool
from epitune.platform.execution.reuse.stored_model import Reuse, StoredModel, verify_setting
from epitune.platform.execution.simulation.request import Request
from epitune.platform.execution.simulation.run import simulate
from epitune.platform.execution.status import stored_results
from epitune.platform.execution.step import Setting, Step, open_step
from epitune.platform.garbage import collecting_seldom
from epitune.platform.model.draws import is_joint
from epitune.platform.model.simulator import Simulator
from epitune.platform.plain import to_json
from epitune.platform.runner import OnError
from epitune.platform.storage.store import open_store

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from optuna.samplers import BaseSampler

    from epitune.calibration.calibrate import Targets
    from epitune.calibration.fit import Fit
    from epitune.calibration.posterior.approximate.summaries import Summaries
    from epitune.calibration.posterior.result import Posterior
    from epitune.platform.model.space import Vary
    from epitune.sensitivity.methods import MethodName
    from epitune.sensitivity.result import Sensitivity

    JointDraws: TypeAlias = pd.DataFrame | xr.Dataset | Posterior


class Study:
    """A folder of results and the workers that fill it. Running a script again costs only what is new.

        with et.Study("results/flu", seed=1) as study:
            runs = study.simulate(model)

    Args:
        path: The folder, which is made if need be.
        seed: The numbers depend on this, and on none of the other arguments.
        workers: The most Ray actors; by default one for each allowed core. Zero runs in this process, for debuggers.
        address: A Ray cluster to attach to. By default a private local Ray starts when it is first needed.
        progress: Whether to show progress on standard error.
        verify: By default one replicate is repeated in another process, where that is cheap, to check that a new model
            is reproducible and that stored runs are still the model's. True repeats more, whatever that costs, and
            False repeats none.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        seed: int = 0,
        *,
        workers: int | None = None,
        address: str | None = None,
        progress: bool = True,
        verify: bool | None = None,
    ) -> None:
        self.path = Path(path).expanduser().resolve()
        self.seed = whole_number("seed", seed, least=0)
        if self.seed >= 2**63:
            raise EpituneError(f"seed must be below 2**63, but it is {seed}.")
        workers, address = overrides.placement(workers, address)
        if workers is not None and whole_number("workers", workers, least=0) == 0 and address:
            raise EpituneError("workers=0 runs in this process, so it cannot go with an address. Give one of them.")
        pool: Pool = InProcessPool() if workers == 0 else RayPool(workers and int(workers), address)
        verify, store = verify_setting(verify), open_store(self.path)
        reuse = Reuse(store, self.seed, verify, in_process=workers == 0)
        self._setting: Setting | None = Setting(self.seed, store, pool, progress, reuse)
        self._results: dict[Path, None] = {}

    @sized_in_a_dry_run
    def simulate(
        self,
        model: Simulator | Fit | Posterior,
        replicates: int | None = None,
        *,
        scenarios: Mapping[str, Mapping[str, Any]] | Iterable[str] | None = None,
        grid: Mapping[str, Iterable[Any]] | None = None,
        vary: Vary | JointDraws | None = None,
        hold: Fit | None = None,
        outputs: Sequence[str] | None = None,
        precision: float | Mapping[str, float] | None = None,
        budget: int | None = None,
        timeout: float | None = None,
        on_error: OnError = "raise",
        name: str | None = None,
    ) -> xr.Dataset:
        """Run replicates of each scenario at each point of the grid.

            scenarios = {"baseline": {}, "masks": {"masked": 0.6}}
            runs = study.simulate(fit, 500, scenarios=scenarios, vary={"days": (4, 9)})

        Args:
            model: A simulator, or a fit for its fitted model. With a posterior, each replicate takes one of its draws.
            replicates: By default 100, or one for each joint draw, or one of a deterministic model.
            scenarios: Label to parameter changes, or a list of the model's own labels.
            grid: Input to values. Each input becomes a dimension.
            vary: Inputs that each replicate draws, the same in every scenario: ranges, choices or distributions, or
                joint draws as a DataFrame, a Dataset or a posterior. They become coordinates.
            hold: A fit. Its parameters are solved again for each scenario, grid point and draw, so that its targets
                stay put. A target's name, such as `"R0"`, can then be an input.
            outputs: The outputs to keep; by default all.
            precision: Add replicates until the 95% interval of each mean has at most this half-width, in the output's
                units: a number for each named output, or one for all in `outputs` (else all single numbers).
            budget: The most runs to spend, holding included. With `precision`, a million by default.
            timeout: Seconds that one replicate may take.
            on_error: With `"record"`, a failed replicate is NaN and marked, and the rest go on.
            name: The result file's name; by default one made from the request.
        """
        posterior = model if is_joint(model) and hasattr(model, "model") else None
        simulator = simulator_of(model if posterior is None else posterior.model)
        request = Request(
            simulator,
            self.seed,
            self.path,
            replicates=replicates,
            scenarios=scenarios,
            grid=grid,
            vary=vary,
            posterior=posterior,
            holding=None if hold is None else holding_of(hold, simulator),
            outputs=outputs,
            precision=precision,
            budget=budget,
        )
        stored = self._stored(simulator)
        with self._step("simulate", stored, name, request.key(stored.job), timeout, on_error) as step:
            return simulate(self._open().store, step, request)

    @sized_in_a_dry_run
    def calibrate(
        self,
        model: Simulator | Fit,
        *,
        target: Targets,
        vary: Vary | None = None,
        sampler: BaseSampler | None = None,
        budget: int | None = None,
        timeout: float | None = None,
        on_error: OnError = "raise",
        name: str | None = None,
    ) -> Fit:
        """Find parameter values at which the model meets its targets.

            fit = study.calibrate(model, vary={"beta": (0.01, 2.0)}, target=et.R0(2.5))

        Args:
            model: A simulator, or a fit for its fitted model.
            target: An `R0`, a `Target` or an `Observed`, or a list of them.
            vary: Parameter to a `(low, high)` range, a list of choices or a `scipy.stats` distribution. By default,
                what the model's R0 definition says to vary.
            sampler: Any Optuna sampler, to choose the first points of the search.
            budget: The most runs to spend. If they run out, the fit has what was reached and is not `converged`.
            timeout: Seconds that one replicate may take.
            on_error: With `"record"`, failed replicates are left out and reported, unless they are too many.
            name: The result file's name; by default one made from the request.
        """
        with collecting_seldom():
            from epitune.calibration.calibrate import calibrate

        model = simulator_of(model)
        arguments: dict[str, Any] = {"target": target, "vary": vary, "sampler": sampler, "budget": budget}
        with self._step("calibrate", self._stored(model), name, arguments, timeout, on_error) as step:
            with self._open().store.writing():
                (self.path / "optuna").mkdir(exist_ok=True)
            fit = calibrate(step.runner, model, **arguments, storage=self.path / "optuna" / step.name, name=step.name)
            step.runner.conclude(fit.dataset.attrs)
            fit.dataset.attrs["fitted_parameters"] = to_json(fit.params)
            self._save(step, step.path, fit.dataset)
        return fit

    @sized_in_a_dry_run
    def posterior(
        self,
        model: Simulator | Fit,
        *,
        vary: Vary,
        target: Targets,
        particles: int = 1000,
        budget: int | None = None,
        summaries: Summaries | None = None,
        forecast: int | None = None,
        timeout: float | None = None,
        on_error: OnError = "raise",
        name: str | None = None,
    ) -> Posterior:
        """Draw from the posterior of the parameters in `vary`, and forecast from it.

        The method is chosen from the budget and from the model's stochastic variation, and `posterior.method` names
        it. Read `posterior.converged` and `posterior.notes` before using the draws.

        Args:
            model: A simulator, or a fit, which stands for its fitted model.
            vary: The prior: for each parameter a range or a list of choices, which are uniform, or a SciPy
                distribution. Combinations that the model's validators refuse have no weight.
            target: The evidence: an `Observed`, an `R0`, a `Target`, or a list of them.
            particles: The number of equally weighted draws.
            budget: The most replicates to spend, at least 100. By default 200 a particle, and at least 100,000.
                Below 3,000, the draws come from an emulator of the model.
            summaries: A function of one run, or a list or dict of them, that gives the numbers by which runs are
                compared with the data. It gets each observed output's values on the observed days, by name. By
                default summaries are learnt from the runs, where the likelihood cannot be used in full.
            forecast: A number of days after the last observation. `posterior.forecast` then has each observed output
                on those days, given the data so far. The model must simulate that far.
            timeout: The most seconds that one replicate may take.
            on_error: With "record", replicates that fail are left out and counted. With "raise", one stops the step.
            name: The step's name, and that of its file. By default it is made from the request.

        Returns:
            The draws, with their diagnostics and any forecast.

        Example:
            ```python
            cases = et.Observed("cases", "cases.csv", "negative_binomial")
            posterior = study.posterior(model, vary={"beta": (0.5, 5.0)}, target=cases, forecast=7)
            posterior.forecast["cases"].quantile([0.025, 0.5, 0.975], "draw")
            ```
        """
        with collecting_seldom():
            from epitune.calibration.posterior.inference import posterior

        model = simulator_of(model)
        arguments: dict[str, Any] = {"vary": vary, "target": target, "particles": particles, "budget": budget}
        # Only if given, so that steps from before these options keep their names.
        arguments |= {
            key: given for key, given in (("summaries", summaries), ("forecast", forecast)) if given is not None
        }
        with self._step("posterior", self._stored(model), name, arguments, timeout, on_error) as step:
            result = posterior(step.runner, model, **arguments)
            step.runner.conclude(result.dataset.attrs)
            self._save(step, step.path, result.dataset)
        return result

    @sized_in_a_dry_run
    def sensitivity(
        self,
        model: Simulator | Fit,
        *,
        vary: Vary | JointDraws,
        outputs: Sequence[str] | None = None,
        method: MethodName = "sobol",
        samples: int | None = None,
        replicates: int | None = None,
        hold: Fit | None = None,
        second_order: bool = False,
        groups: Mapping[str, Sequence[str]] | None = None,
        precision: float | None = None,
        budget: int | None = None,
        timeout: float | None = None,
        on_error: OnError = "raise",
        name: str | None = None,
    ) -> Sensitivity:
        """Find how much each input moves each output.

            vary = {"beta": (0.1, 0.5), "days": (3, 9)}
            result = study.sensitivity(model, vary=vary, method="emulator", budget=500)
            result.indices["final_size"].sel(measure="ST")

        Args:
            model: A simulator, or a fit for its fitted model.
            vary: Input to a range, choices or a distribution. `"prcc"`, `"pawn"` and `"delta"` also take joint draws.
            outputs: The outputs to analyse; by default all.
            method: `"sobol"` shares out the variance, and `"emulator"` does so from a few hundred runs. The others
                are `"efast"`, `"rbd_fast"`, `"morris"`, `"prcc"`, `"pawn"`, `"delta"` and `"oat"`.
            samples: The design's base samples.
            replicates: The runs at each point.
            hold: A fit whose targets are kept fixed across the design. A target may itself be varied, as `"R0"`.
            second_order: Whether to give indices of pairs too.
            groups: Name to inputs that get one index together.
            precision: Double the samples until every interval's half-width is below this.
            budget: The most runs to spend.
            timeout: Seconds that one replicate may take.
            on_error: With `"record"`, failed replicates are left out and reported, unless they are too many.
            name: The result file's name; by default one made from the request.
        """
        with collecting_seldom():
            from epitune.platform.storage.netcdf import provenance
            from epitune.sensitivity.analysis import sensitivity
            from epitune.sensitivity.runs import save_runs

        model = simulator_of(model)
        arguments: dict[str, Any] = {
            **{"vary": vary, "outputs": outputs, "method": method, "samples": samples, "replicates": replicates},
            **{"second_order": second_order, "groups": groups, "precision": precision, "budget": budget},
        }
        holding = None if hold is None else holding_of(hold, model)
        draws = {"vary": vary.draws} if type(vary).__name__ == "Posterior" else {}  # type: ignore[union-attr]
        request = [arguments | draws, None if hold is None else held_key(hold)]
        with self._step("sensitivity", self._stored(model), name, request, timeout, on_error) as step:
            result = sensitivity(step.runner, model, hold=holding and holding.solver(step.runner), **arguments)
            step.runner.conclude(result.dataset.attrs)
            result.runs.attrs.update(provenance(step.job, step.name, self.seed))
            runs = save_runs(self._open().store, step.path.with_name(f"{step.name}.runs.nc"), result.runs)
            self._save(step, step.path, result.dataset)
        return dataclasses.replace(result, runs=runs)

    @sized_in_a_dry_run
    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write one HTML page on the steps that this object has run (if none, all that are stored). Gives its path."""
        return write_report(self.path, list(self._results), path)

    def close(self) -> None:
        """Stop the workers and let other processes use the folder. Leaving a `with` block does this."""
        setting, self._setting = self._setting, None
        if setting is not None:
            with contextlib.ExitStack() as closing:
                closing.callback(setting.store.release)
                setting.pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Study({str(self.path)!r}, seed={self.seed})"

    def _open(self) -> Setting:
        if self._setting is None:
            raise EpituneError("This study is closed. Run its steps inside the `with` block, or make a new Study.")
        return self._setting

    def _stored(self, model: Simulator) -> StoredModel:
        return StoredModel(self._open().reuse, model)

    @contextlib.contextmanager
    def _step(
        self, kind: str, stored: StoredModel, name: str | None, request: Any, timeout: float | None, on_error: OnError
    ) -> Iterator[Step]:
        with open_step(self._open(), kind, stored, name, request, timeout, on_error) as step:
            yield step
        self._results[step.path] = None

    def _save(self, step: Step, path: Path, dataset: xr.Dataset) -> None:
        from epitune.platform.storage import netcdf

        varied = [name for dim in ("parameter", "effect_input") if dim in dataset for name in dataset[dim].values]
        inputs = [*map(str, varied), *dataset.attrs.get("held", "").split()]
        dataset.attrs.update(netcdf.provenance(step.job, step.name, self.seed, inputs))
        netcdf.save(self._open().store, path, dataset)


def write_report(folder: Path, results: Sequence[Path], path: str | os.PathLike[str] | None) -> Path:
    """Takes no lock, so it works on a study that is still running."""
    from epitune import report

    if not (results := results or stored_results(folder)):
        raise EpituneError(f"The study at {folder} has no finished step to report on.")
    return report.write_report(results, folder / "report.html" if path is None else Path(path), title=folder.name)
