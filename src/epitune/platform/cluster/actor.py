"""What runs in a Ray worker process."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Sequence
from typing import Any

from epitune.platform.cluster.printed import WorkerLogs
from epitune.platform.cluster.shipping import unpack
from epitune.platform.errors import EpituneError
from epitune.platform.execution.batch import BatchResult, Segments, Terms
from epitune.platform.execution.worker import Worker
from epitune.platform.garbage import collecting_seldom
from epitune.platform.identity.numba_cache import share_compilation


class Host:
    """Keeps one model loaded, since its modules take their names in this process, and runs batches of it."""

    def __init__(self, mirror_name: str) -> None:
        self.logs = WorkerLogs()
        self._mirror_name = mirror_name
        self._loaded: dict[int, Worker] = {}

    def run(
        self, number: int, parcel: Sequence[Any], segments: Segments, terms: Terms, allowance: float
    ) -> BatchResult | str:
        """`parcel` holds a reference whenever the model differs from the last batch's. Text is why it did not load."""
        import ray

        if parcel and number not in self._loaded:
            self._loaded.clear()
            try:
                with collecting_seldom():
                    program, mirror = unpack(ray.get(parcel[0]), self._mirror_name, ray.get)
                self._loaded[number] = Worker(program, may_exit=True, mirror=mirror)
            except EpituneError as error:
                return str(error)
            except Exception as error:
                return "".join(traceback.format_exception_only(error)).strip()
        share_compilation()
        return self._loaded[number].run(segments, terms, allowance, self.logs.last_lines)


def shell_class() -> type:
    """The actor. It is defined in a function so that Ray sends it whole, even to a node with no Epitune."""

    class EpituneWorker:
        def __init__(self, environment: dict[str, str], import_path: str | None) -> None:
            import os

            os.environ.update(environment)
            if import_path and import_path not in sys.path:
                sys.path.append(import_path)

        def describe(self) -> dict[str, str]:
            import socket

            import ray

            try:
                from epitune import __version__ as version
            except ImportError:
                version = "none"
            return {
                "node": ray.get_runtime_context().get_node_id(),
                "host": f"{socket.gethostname()} ({ray.util.get_node_ip_address()})",
                "Epitune": version,
                "Python": "{}.{}".format(*sys.version_info),
            }

        def prepare(self, mirror_name: str, threads: int) -> list[str]:
            """Gives the files that it prints to."""
            from threadpoolctl import threadpool_limits

            from epitune.platform.cluster.actor import Host

            threadpool_limits(threads)  # Ray may have loaded NumPy before the environment was set
            self.host = Host(mirror_name)
            return self.host.logs.paths

        def run(self, message: bytes, parcel: Any = ()) -> bytes:
            import pickle

            number, *batch = pickle.loads(message)
            answer = self.host.run(number, parcel, *batch)
            self.host.logs.trim()
            return pickle.dumps(answer)

    return EpituneWorker
