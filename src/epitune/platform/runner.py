"""The one capability that the statistics see: run these parameter points for these replicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError, show_params
from epitune.platform.model.dimensions import Dimension, declared_dimensions
from epitune.platform.model.outputs import Floats, Output
from epitune.platform.model.seeds import replicate_seeds, stream_key

if TYPE_CHECKING:
    from epitune.platform.model.simulator import Simulator

OnError = Literal["raise", "record"]


@dataclass(frozen=True)
class Point:
    """Changes to a model's parameters, and the replicates wanted there.

    Replicates with the same `stream` and number draw the same random numbers, whatever the parameters. Any others
    are independent.
    """

    params: Mapping[str, Any]
    replicates: range
    stream: str = ""


@dataclass(frozen=True)
class Failure:
    """A replicate that gave no result. `point` is a position in the request; `detail` is a traceback or a cause."""

    point: int
    replicate: int
    seed: int
    kind: Literal["error", "crash", "timeout"]
    detail: str


@dataclass(frozen=True)
class Runs:
    """The outputs of a request, one row a replicate, in the order asked. A failed replicate's row is NaN.

    Series are padded to the longest of the request. `ragged` names those that were padded with NaN for want of a
    declaration.
    """

    model: Simulator
    points: Sequence[Point]
    values: Mapping[str, Floats]
    seed: int = 0
    failures: Sequence[Failure] = ()
    ragged: frozenset[str] = frozenset()
    labelled: Mapping[str, tuple[Dimension, ...]] = field(default_factory=dict)

    def dimensions(self, output: str) -> tuple[Dimension, ...]:
        """The name and labels of each axis of `values[output]` after the first: the model's own, else as declared."""
        if output in self.labelled:
            return self.labelled[output]
        model, shape = self.model, self.values[output].shape[1:]
        return declared_dimensions(output, shape, model.outputs.get(output, Output()), model.coords, model.start_date)

    @property
    def ends(self) -> NDArray[np.int64]:
        """The row after each point's last."""
        return np.cumsum([len(point.replicates) for point in self.points])

    def by_point(self, output: str) -> list[Floats]:
        return np.split(self.values[output], self.ends[:-1])

    def require_finite(self, output: str) -> None:
        """Refuse an output that a mean or an index cannot use, and say where and why."""
        values = self.values[output].reshape(len(self.values[output]), -1)
        rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if not rows.size:
            return
        if self.failures:
            cause, mend = "failed", f"The first failure:\n{self.failures[0].detail}"
        elif output in self.ragged:
            cause = f"ended early, so {output!r} is padded with NaN"
            mend = (
                f"Declare how it goes on: @epitune.simulator(outputs={{{output!r}: epitune.Output(pad='zero')}}) "
                "for incidence, or pad='last' for a total."
            )
        elif np.isnan(values[rows]).any():
            cause, mend = f"gave NaN for {output!r}", "Make the model return a number there, or avoid those values."
        else:
            cause = f"gave infinity for {output!r}, as for a time that was not reached, so it has no mean"
            mend = "Use a bounded output instead, such as whether it happened by a given day."
        ends = self.ends
        affected = np.searchsorted(ends, rows, side="right")
        places = "; ".join(filter(None, (show_params(self.points[index].params) for index in np.unique(affected)[:3])))
        first = self.points[affected[0]]
        number = first.replicates[rows[0] - ends[affected[0]]]
        seed = int(replicate_seeds(stream_key(self.seed, first.stream), range(number, number + 1))[0])
        where = f", for instance at {places}" if places else ""
        raise EpituneError(
            f"{rows.size:,} of {len(values):,} runs of {self.model.name} {cause}{where}.\n"
            f"{mend}\nTo repeat one: {repeat_command(self.model, first.params, seed)}"
        )


def repeat_command(model: Simulator, changes: Mapping[str, Any], seed: int) -> str:
    """Python that runs one replicate again in the user's process."""
    given = {**model._given, **changes}
    exact = {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    arguments = ", ".join(f"{name}={'...' if hasattr(v, 'shape') else repr(v)}" for name, v in exact.items())
    with_params = f".with_params({arguments})" if arguments else ""
    for name, definition in model.r0_definitions.items():
        if getattr(definition, "probe", None) is model.function:
            return f"{model.name}{with_params}.run(seed={seed}, probe={name!r})"
    return f"{model.name}{with_params}.run(seed={seed})"


class Runner(Protocol):
    """Gives the same numbers for the same request, so a method that draws only from `seed` resumes by replay."""

    @property
    def seed(self) -> int:
        """The study's seed, from which a method derives its own draws through `stream_key`."""

    def run(
        self,
        model: Simulator,
        points: Sequence[Point],
        outputs: Sequence[str] | None = None,
        *,
        on_error: OnError = "raise",
    ) -> Runs:
        """Run every point at once, for the named outputs (by default all). Finished replicates are reused."""
