"""The actors of a pool: starting them as work and cores allow, checking their versions, and ending them."""

from __future__ import annotations

import contextlib
import functools
import secrets
import sys
import time
from collections import OrderedDict, deque
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from epitune.platform.cluster.actor import shell_class
from epitune.platform.cluster.printed import last_lines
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
_ACTORS_STARTED_AT_A_TIME = 4


class Needs(NamedTuple):
    cores: int
    memory: int | None


class Call(NamedTuple):
    """With no `batch`, it prepares the actor or loads a model, and may outlive a request."""

    future: Future[Any]
    batch: Batch | None


@dataclass(eq=False)
class Actor:
    """`parcel` numbers the model that it was last sent; `since` is when it began its oldest call."""

    handle: Any
    is_ready: bool = False
    node: str = ""
    host: str = ""
    logs: Sequence[str] = ()
    parcel: int = -1
    since: float = 0.0
    calls: deque[Call] = field(default_factory=deque)

    @property
    def batches(self) -> list[Batch]:
        return [call.batch for call in self.calls if call.batch is not None]


@functools.cache
def _actor_class() -> Any:
    import ray

    # Ray's own retries wait for ever when no core is free, so the pool does the retrying.
    return ray.remote(max_restarts=0, max_task_retries=0, enable_task_events=False)(shell_class())


class ActorGroup:
    """`with_calls` holds the ready actors that have no batch, and those that have one, longest waiting first."""

    def __init__(self, limit: int | None, private_cores: int | None) -> None:
        self.actors: set[Actor] = set()
        self.with_calls: tuple[OrderedDict[Actor, None], ...] = (OrderedDict(), OrderedDict())
        self.ready = self.vacancies = self.capacity = 0
        self.proven_parcel = -1  # the latest that some actor has run a batch of
        self.on_cluster = private_cores is None
        self._limit, self._private_cores = limit, private_cores
        self._needs = Needs(1, None)
        self._mirror_name = f"epitune-{secrets.token_hex(8)}"
        self._nodes_used: set[str] = set()
        # ray.wait would look at every call in flight for each one that it finds finished.
        self._answered: SimpleQueue[Actor] = SimpleQueue()
        if self.on_cluster:
            self._check_every_node()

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
        now, busy = time.monotonic(), [actor for actor in self.actors if actor.batches]
        if self._private_cores is not None:
            places = (self._limit or self._private_cores) if self._needs == (1, None) else self._places(self._needs)
            wanted = self.capacity = min(places, self._private_cores, self._limit or places)
        else:
            is_long = queue.seconds_waiting > _SECONDS_WORTH_A_NEW_NODE or any(
                now - actor.since > _SECONDS_WORTH_A_NEW_NODE for actor in busy
            )
            places = self.ready if self.ready == self._limit else self.ready + self._places(self._needs, free=True)
            self.capacity = min(places, self._limit or places)
            wanted = max(places + (self.ready if is_long else 0), 1)
        self.vacancies = max(min(wanted, len(busy) + queue.waiting, self._limit or wanted) - len(self.actors), 0)

    def start_a_few(self) -> None:
        """Of the vacancies, so few that the actors that are ready hardly wait."""
        for _ in range(min(self.vacancies, _ACTORS_STARTED_AT_A_TIME)):
            # The private Ray's workers find Epitune where this process did, even if it is not installed.
            import_path = None if self.on_cluster else str(Path(__file__).parents[3])
            configured = _actor_class().options(num_cpus=self._needs.cores, memory=self._needs.memory)
            actor = Actor(configured.remote(thread_limits(self._needs.cores), import_path))
            self.actors.add(actor)
            self.vacancies -= 1
            self.call(actor, actor.handle.describe.remote(), None)

    def go_on_starting(self, actor: Actor, answer: Any) -> None:
        """An actor says where it is, and is then prepared, since that needs the same version of Epitune."""
        if not actor.node:
            try:
                _require_same_versions(answer)
            except EpituneError:
                self.kill([actor])
                raise
            actor.node, actor.host = answer["node"], answer["host"]
            self._nodes_used.add(actor.node)
            self.call(actor, actor.handle.prepare.remote(self._mirror_name, self._needs.cores), None)
        else:
            actor.is_ready, actor.logs = True, answer
            self.ready += 1
            self._sort(actor)

    def call(self, actor: Actor, reference: Any, batch: Batch | None) -> None:
        if not actor.calls:
            actor.since = time.monotonic()
        actor.calls.append(Call(reference.future(), batch))
        self._sort(actor)
        answered = self._answered
        actor.calls[-1].future.add_done_callback(lambda _: answered.put(actor))

    def answered(self, wait: float) -> Actor | None:
        """An actor one of whose calls has ended, if there is one within `wait` seconds."""
        try:
            return self._answered.get(timeout=wait)
        except Empty:
            return None

    def finish_call(self, actor: Actor) -> Call:
        call, actor.since = actor.calls.popleft(), time.monotonic()
        self._sort(actor)
        return call

    def kill(self, actors: Iterable[Actor]) -> None:
        import ray

        for actor in list(actors):
            self.actors.remove(actor)
            self.ready -= actor.is_ready
            actor.is_ready = False
            actor.calls.clear()
            self._sort(actor)
            if ray.is_initialized():
                ray.kill(actor.handle)

    def has_lost_its_node(self, actor: Actor) -> bool:
        return self.on_cluster and actor.node not in _live_nodes()

    def last_printed(self, actor: Actor) -> str:
        """By an actor that has died."""
        import ray

        if not self.on_cluster:
            return last_lines(actor.logs)
        read = ray.remote(num_cpus=0, max_retries=0)(last_lines).options(scheduling_strategy=_on(actor.node))
        try:
            return str(ray.get(read.remote(actor.logs), timeout=_SECONDS_TO_TIDY))
        except ray.exceptions.RayError:
            return ""

    def close(self) -> None:
        import ray

        self.kill(self.actors)
        if self.on_cluster and ray.is_initialized():
            remove = ray.remote(num_cpus=0, max_retries=0)(remove_mirror)
            nodes = self._nodes_used & _live_nodes()
            calls = [remove.options(scheduling_strategy=_on(node)).remote(self._mirror_name) for node in nodes]
            ray.wait(calls, num_returns=len(calls), timeout=_SECONDS_TO_TIDY)

    def _places(self, needs: Needs, free: bool = False) -> int:
        import ray

        resources = ray.available_resources() if free else ray.cluster_resources()
        places = resources.get("CPU", 0) // needs.cores
        return int(min(places, resources.get("memory", 0) // needs.memory) if needs.memory else places)

    def _sort(self, actor: Actor) -> None:
        for count, actors in enumerate(self.with_calls):
            actors.pop(actor, None)
            if actor.is_ready and len(actor.calls) == len(actor.batches) == count:
                actors[actor] = None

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


def _live_nodes() -> set[str]:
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
