"""What each kind of result adds to a replicate, from the call to the result file."""

from __future__ import annotations

import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import epitune as et
from benchmarks.measure import REPEATS, table

REPLICATES = 1500
COLUMNS = {name: np.linspace(0.1, 1, 100) for name in "SEIR"}
HALF_DAYS = np.arange(100) / 2


def microseconds(result: Any) -> float:
    """CPU time a replicate, for a model that returns one of two results that are already built."""
    other = (
        {name: value + 1 for name, value in result.items()}
        if isinstance(result, dict)
        else result.assign(S=result["S"] + 1)
    )
    model, best = et.simulator(lambda rng: (result, other)[int(rng.random() < 0.5)]), np.inf
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder, et.Study(folder, workers=0, progress=False) as study:
            began = time.process_time()
            study.simulate(model, REPLICATES)
            best = min(best, time.process_time() - began)
    return 1e6 * best / REPLICATES


def main() -> None:
    results = {
        "A dict of four numbers": dict.fromkeys("SEIR", 0.5),
        "A dict of four series of 100 values": COLUMNS,
        "The same as a DataFrame": pd.DataFrame(COLUMNS),
        "The same with a column `t` of half days": pd.DataFrame({"t": HALF_DAYS, **COLUMNS}),
        "The same with a column of dates": pd.DataFrame({"date": pd.date_range("2021", periods=100), **COLUMNS}),
        "The same as a long table, by day and age": pd.DataFrame(
            {"day": np.arange(100) // 4, "age": list("abcd") * 25, **COLUMNS}
        ),
        "The same as a Dataset": xr.Dataset(
            {name: ("t", values) for name, values in COLUMNS.items()}, {"t": HALF_DAYS}
        ),
    }
    table(("Result", "CPU a replicate"), [(name, f"{microseconds(result):.0f} µs") for name, result in results.items()])


if __name__ == "__main__":
    main()
