"""Starts and stops the Rays that are Epitune's own: with a token, with no look-ups, and leaving nothing behind.

Every use of Ray's private names for that purpose is in this file, under tests/platform/cluster/test_private_ray.py.
"""

from __future__ import annotations

import contextlib
import ipaddress
import logging
import os
import pkgutil
import secrets
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import psutil

from epitune.platform.cluster.cleanup import TemporaryRayFolder
from epitune.platform.errors import EpituneError
from epitune.platform.garbage import collecting_seldom
from epitune.platform.sizes import usable_memory

# The oldest is the first with tokens. Later ones than these are tried, and refused if they cannot be kept private.
KNOWN_VERSIONS = ("2.52", "2.61")
_PRIVATE_NAMES = (
    "ray._private.node:Node.start_api_server",
    "ray._private.parameter:RayParams",
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER",
    "ray._private.services:get_node_ip_address",
    "ray._raylet:AuthenticationTokenLoader.instance",
    "ray._raylet:Config.initialize",
)
_ATTEMPTS = 3
_OBJECT_STORE_BYTES = 2 << 30
_LOOPBACK_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
_TRUE = ("1", "true")
# One machine needs less of Ray's housekeeping, and a batch's result need not go round by the object store.
_LIGHT_DUTIES = {
    "max_direct_call_object_size": 1 << 20,
    "memory_monitor_refresh_ms": 1000,
    "raylet_report_resources_period_milliseconds": 1000,
    "enable_metrics_collection": False,
    "worker_niceness": 0,  # at Ray's 15, any other busy program slows a study thirtyfold
}

Started = TypeVar("Started")


def thread_limits(threads: int) -> dict[str, str]:
    """Left alone, each numerical library starts a thread for every core in every worker."""
    libraries = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMEXPR_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")
    return {f"{library}_THREADS": str(threads) for library in libraries}


def start_private_ray(cores: int, undo: contextlib.ExitStack, meanwhile: Callable[[], Any] = lambda: None) -> None:
    """Start a Ray on loopback that only this process has the token of, and connect to it. Closing `undo` stops it.

    `meanwhile` is called during the second or two in which this process would only wait.
    """

    def start(folder: str, undo: contextlib.ExitStack) -> None:
        import ray

        undo.callback(ray.shutdown)
        with _while_the_node_starts(meanwhile):
            ray.init(
                address="local",
                include_dashboard=False,
                num_cpus=cores,
                num_gpus=0,
                object_store_memory=_object_store_bytes(),
                log_to_driver=False,
                logging_level=logging.CRITICAL,
                _temp_dir=folder,
                _system_config=_LIGHT_DUTIES,
            )

    _start_guarded(start, undo, secrets.token_hex(32), loopback=True)


def start_node(
    ip: str, head: str | None, cores: int, memory: int | None, token: str, undo: contextlib.ExitStack
) -> Any:
    """Start one node of a cluster: its head, or one that joins the address `head`. Gives Ray's Node."""

    def start(folder: str, undo: contextlib.ExitStack) -> Any:
        from ray._private import services
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        store = _object_store_bytes(memory)
        # With no ports given, each is a free one, so two jobs can share a host.
        settings = RayParams(
            node_ip_address=ip,
            gcs_address=head,
            num_cpus=cores,
            num_gpus=0,
            memory=memory and memory - store,
            object_store_memory=store,
            include_dashboard=False,
            temp_dir=folder,
            min_worker_port=0,
            max_worker_port=0,
            dashboard_agent_listen_port=0,
        )
        # Told its address or not, a joining node would look for its route to a public resolver.
        with _replaced(services, {"get_node_ip_address": lambda *_: ip}):
            node = Node(settings, head=head is None, shutdown_at_exit=False, spawn_reaper=True)
        undo.callback(node.kill_all_processes, check_alive=False, allow_graceful=False)
        return node

    return _start_guarded(start, undo, token, loopback=ip == "127.0.0.1")


def _start_guarded(
    start: Callable[[str, contextlib.ExitStack], Started], undo: contextlib.ExitStack, token: str, loopback: bool
) -> Started:
    for _ in range(_ATTEMPTS):  # on a busy machine, Ray's own start can time out
        try:
            with contextlib.ExitStack() as attempt, collecting_seldom():
                temporary = attempt.enter_context(TemporaryRayFolder())
                own_listeners = _outward_listeners([psutil.Process()])
                with _guards(temporary.folder, token, loopback):
                    attempt.callback(_forget_settings)
                    started = start(temporary.folder, attempt)
                attempt.callback(temporary.adopt_ray_processes)  # again before they stop, for the workers since
                temporary.adopt_ray_processes()
                if loopback and (outward := _outward_listeners([psutil.Process(), *temporary.adopted]) - own_listeners):
                    raise _unfit(f"listened on {', '.join(sorted(outward))}, not on loopback alone, and was stopped")
                undo.enter_context(attempt.pop_all())
                return started
        except EpituneError:
            raise
        except Exception as error:
            failure = error
    raise EpituneError(f"Ray did not start in {_ATTEMPTS} attempts: {failure}\n{_advice()}") from failure


def _unfit(fault: str) -> EpituneError:
    return EpituneError(f"Epitune cannot keep this Ray private: it {fault}.\n{_advice()}")


def _advice() -> str:
    import ray

    first, last = KNOWN_VERSIONS
    return (
        f"This is Ray {ray.__version__}, and Ray {first} to {last} are known to work: pip install "
        f"'ray>={first},<={last}.99'. workers=0 runs without Ray."
    )


def _outward_listeners(processes: Iterable[psutil.Process]) -> set[str]:
    """The addresses on which these processes could be reached from another machine."""
    found = set()
    for process in processes:
        with contextlib.suppress(psutil.Error):
            for socket in process.net_connections("tcp"):
                ip = socket.laddr.ip.removeprefix("::ffff:") if socket.status == psutil.CONN_LISTEN else "::1"
                if not ipaddress.ip_address(ip).is_loopback:
                    found.add(f"{ip}:{socket.laddr.port}")
    return found


@contextlib.contextmanager
def _guards(folder: str, token: str, loopback: bool) -> Iterator[None]:
    settings = {
        _LOOPBACK_SWITCH: "0" if loopback else "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token,
        "RAY_AUTH_TOKEN_PATH": None,
        "RAY_ADDRESS": None,
        "RAY_TMPDIR": folder,
    }
    with _environment(settings):
        for name in _PRIVATE_NAMES:
            try:
                pkgutil.resolve_name(name)
            except (ImportError, AttributeError):
                raise _unfit(f"lacks {name.replace(':', '.')}, so it was not started") from None
        from ray._private.node import Node

        _forget_settings()
        # Ray's API server asks cloud metadata addresses where it runs. Its monitors serve no purpose here.
        unwanted = ("start_api_server", "start_monitor", "start_log_monitor")
        with _replaced(Node, dict.fromkeys(unwanted, lambda *_, **__: None)), quiet_start():
            yield


def _while_the_node_starts(meanwhile: Callable[[], Any]) -> contextlib.AbstractContextManager[None]:
    from ray._private import services

    wait_for_node: Any = getattr(services, "get_node", None)

    def get_node(*arguments: Any, **options: Any) -> Any:
        meanwhile()
        return wait_for_node(*arguments, **options)

    return _replaced(services, {"get_node": get_node})


@contextlib.contextmanager
def quiet_start(loopback: bool = False) -> Iterator[None]:
    """Around `ray.init`: no warnings, no shipping of the folder under `uv run`, and SIGTERM stays as it was.

    With `loopback`, an address on loopback is taken as it is. Ray would swap in the machine's outward one.
    """
    from ray._private import ray_constants

    constants = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": False} | ({"ENABLE_RAY_CLUSTER": False} if loopback else {})
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with warnings.catch_warnings(), _replaced(ray_constants, constants):
            warnings.simplefilter("ignore")
            yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def _replaced(owner: Any, attributes: Mapping[str, Any]) -> Iterator[None]:
    """Passes over an attribute that is gone. Those that privacy rests on are in `_PRIVATE_NAMES`."""
    with contextlib.ExitStack() as undo:
        for name, value in attributes.items():
            if hasattr(owner, name):
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        yield


@contextlib.contextmanager
def _environment(settings: Mapping[str, str | None]) -> Iterator[None]:
    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


def _forget_settings() -> None:
    """Ray reads its settings once a process. Make it read the environment again."""
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    ray_constants.ENABLE_RAY_CLUSTER = os.environ.get(_LOOPBACK_SWITCH, str(sys.platform == "linux")).lower() in _TRUE
    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def _object_store_bytes(memory: int | None = None) -> int:
    """Only models and batches pass through the store, so it needs far less than Ray's third of the memory."""
    wanted = min(_OBJECT_STORE_BYTES, (memory or min(psutil.virtual_memory().available, usable_memory()[0])) // 4)
    return max(int(wanted), 80 << 20)
