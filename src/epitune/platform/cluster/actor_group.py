"""The actors of a pool: starting them as work and cores allow, checking their versions, and ending them."""

from __future__ import annotations

import contextlib
import functools
import secrets
import sys
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from epitune.platform.cluster.actor import shell_class
from epitune.platform.cluster.private_ray import thread_limits
from epitune.platform.cluster.shipping import remove_mirror
from epitune.platform.errors import EpituneError
from epitune.platform.execution.work_queue import Batch, WorkQueue
from epitune.platform.version import __version__

_VERSIONS = {"Epitune": __version__, "Python": "{}.{}".format(*sys.version_info)}
# Less waiting work than this is done before a new node could start.
_SECONDS_WORTH_A_NEW_NODE = 5.0
_SECONDS_TO_ANSWER = 60.0
_SECONDS_TO_TIDY = 20.0


class Needs(NamedTuple):
    cores: int
    memory: int | None


@dataclass(eq=False)
class Actor:
    """An actor. It takes batches once `handshake` has come back; `since` is when it began the oldest in flight."""

    handle: Any
    handshake: Any
    node: str = ""
    host: str = ""
    parcel: int = -1
    since: float = 0.0
    in_flight: deque[tuple[Any, Batch]] = field(default_factory=deque)


@functools.cache
def _actor_class() -> Any:
    import ray

    # Ray's own retries wait for ever when no core is free, so the pool does the retrying.
    return ray.remote(max_restarts=0, max_task_retries=0, enable_task_events=False)(shell_class())


class ActorGroup:
    def __init__(self, limit: int | None, private_cores: int | None) -> None:
        self.actors: list[Actor] = []
        self._limit, self._private_cores = limit, private_cores
        self._needs = Needs(1, None)
        self._mirror_name = f"epitune-{secrets.token_hex(8)}"
        self._nodes_used: set[str] = set()
        if private_cores is None:
            self._check_every_node()

    @property
    def ready(self) -> list[Actor]:
        return [actor for actor in self.actors if actor.handshake is None]

    def require(self, needs: Needs, owner: str) -> None:
        if needs == self._needs:
            return
        self.kill(self.actors)
        if self._private_cores is not None and self._places(needs) == 0:
            memory = f" and {needs.memory:,} bytes of memory" if needs.memory else ""
            raise EpituneError(
                f"A replicate of {owner} needs {needs.cores} cores{memory}, more than this process is allowed. "
                "Lower cores= or memory= in its declaration, or use a cluster."
            )
        self._needs = needs

    def scale_up(self, queue: WorkQueue) -> None:
        """Fill the free cores. On a cluster, ask for more: actors that wait for a place are the autoscaler's demand."""
        ready = len(self.ready)
        busy = sum(bool(actor.in_flight) for actor in self.actors)
        if self._private_cores is not None:
            places = (self._limit or self._private_cores) if self._needs == (1, None) else self._places(self._needs)
            wanted = min(places, self._private_cores)
        else:
            is_long = queue.seconds_waiting > _SECONDS_WORTH_A_NEW_NODE or any(
                actor.in_flight and time.monotonic() - actor.since > _SECONDS_WORTH_A_NEW_NODE for actor in self.actors
            )
            wanted = max(ready + self._places(self._needs, free=True) + (ready if is_long else 0), 1)
        wanted = min(wanted, busy + queue.waiting, self._limit or wanted)
        self.actors += [self._new_actor() for _ in range(wanted - len(self.actors))]

    def register(self, actor: Actor, description: dict[str, str]) -> None:
        _require_same_versions(description)
        actor.handshake, actor.node, actor.host = None, description["node"], description["host"]
        actor.handle.prepare.remote(self._mirror_name, self._needs.cores)
        self._nodes_used.add(actor.node)

    def kill(self, actors: list[Actor]) -> None:
        import ray

        for actor in list(actors):
            self.actors.remove(actor)
            if ray.is_initialized():
                ray.kill(actor.handle)

    def close(self) -> None:
        import ray

        self.kill(self.actors)
        if self._private_cores is None and ray.is_initialized():
            remove = ray.remote(num_cpus=0, max_retries=0)(remove_mirror)
            nodes = self._nodes_used & live_nodes()
            calls = [remove.options(scheduling_strategy=_on(node)).remote(self._mirror_name) for node in nodes]
            ray.wait(calls, num_returns=len(calls), timeout=_SECONDS_TO_TIDY)

    def _places(self, needs: Needs, free: bool = False) -> int:
        import ray

        resources = ray.available_resources() if free else ray.cluster_resources()
        places = resources.get("CPU", 0) // needs.cores
        return int(min(places, resources.get("memory", 0) // needs.memory) if needs.memory else places)

    def _new_actor(self) -> Actor:
        # The private Ray's workers find Epitune where this process did, even if it is not installed.
        import_path = None if self._private_cores is None else str(Path(__file__).parents[3])
        configured = _actor_class().options(num_cpus=self._needs.cores, memory=self._needs.memory)
        handle = configured.remote(thread_limits(self._needs.cores), import_path)
        return Actor(handle, handle.describe.remote())

    def _check_every_node(self) -> None:
        import ray

        nodes = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        probes = [_actor_class().options(num_cpus=0, scheduling_strategy=_on(node)).remote({}, None) for node in nodes]
        deadline = time.monotonic() + _SECONDS_TO_ANSWER
        try:
            for answer in [probe.describe.remote() for probe in probes]:
                with contextlib.suppress(ray.exceptions.RayError):  # a lost node; each actor is checked anyway
                    _require_same_versions(ray.get(answer, timeout=max(deadline - time.monotonic(), 0.1)))
        finally:
            for probe in probes:
                ray.kill(probe)


def live_nodes() -> set[str]:
    import ray

    return {node["NodeID"] for node in ray.nodes() if node["Alive"]}


def _on(node: str) -> Any:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return NodeAffinitySchedulingStrategy(node, soft=False)


def _require_same_versions(description: dict[str, str]) -> None:
    for software, here in _VERSIONS.items():
        if (there := description[software]) != here:
            has = f"no {software}" if there == "none" else f"{software} {there}"
            raise EpituneError(
                f"The node {description['host']} has {has}, but this script runs {software} {here}. "
                "Install the same version on every node."
            )
