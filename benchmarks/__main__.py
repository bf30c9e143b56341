"""Runs each benchmark in a process of its own, so that none warms up or slows down the next."""

import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version

NAMES = (
    *("throughput", "overheads", "results", "latency", "calibration_speed", "kernels", "size"),
    *("wide_pool", "designs", "reuse", "growth"),
    *("calibration_accuracy", "several_targets", "posterior", "sobol_series", "emulation"),
)
WITH_PEERS = ("throughput", "calibration_speed", "calibration_accuracy", "several_targets", "posterior")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    packages = ", ".join(f"{name} {version(name)}" for name in ("ray", "numpy", "numba", "optuna", "SALib"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, load {os.getloadavg()[0]:.1f}")
    print(f"Python {platform.python_version()}, {packages}")
    began, failed = time.monotonic(), []
    for name in names or NAMES:
        print(f"\n## {name} (from {time.monotonic() - began:.0f} s)\n", flush=True)
        python = os.environ.get("PEERS_PYTHON", sys.executable) if name in WITH_PEERS else sys.executable
        if subprocess.run([python, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    print(f"\nAll in {(time.monotonic() - began) / 60:.1f} min.")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


main(sys.argv[1:])
