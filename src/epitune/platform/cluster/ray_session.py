"""The process's one connection to Ray: private, attached, or the user's own. Studies share it."""

from __future__ import annotations

import atexit
import contextlib
import importlib
import logging
import os
import socket
import sys
import time
from collections.abc import Callable

from epitune.platform.cluster.cores import allowed_cores
from epitune.platform.cluster.private_ray import quiet_start, start_private_ray
from epitune.platform.errors import EpituneError

_SECONDS_TO_ANSWER = 5.0
_current: Session | None = None


class Session:
    """`private_cores` is set for the private Ray, whose workers are all on this machine."""

    def __init__(self, address: str | None, stop: Callable[[], None], private_cores: int | None = None) -> None:
        self.address, self.private_cores = address, private_cores
        self._stop = stop
        self._users = 0
        atexit.register(self._close)  # after Ray's own hook is registered, so this runs before it

    def release(self) -> None:
        self._users -= 1
        if self._users == 0:
            self._close()

    def _close(self) -> None:
        global _current
        _current = None
        atexit.unregister(self._close)
        stop, self._stop = self._stop, lambda: None
        stop()


def acquire(address: str | None, workers: int | None) -> Session:
    """Connect if need be. Call `release` on the result when done."""
    global _current
    address = address or os.environ.get("RAY_ADDRESS") or None
    if address is None and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
        address = "auto"
    if address == "local":  # to Ray this means a bare start, which is not private
        address = None
    if _current is not None and not _is_connected():
        _current._close()
    if _current is None:
        _current = _connect(address, workers)
    elif address not in (_current.address, "auto") and _current.address != "":
        where = _current.address or "a private local Ray"
        raise EpituneError(f"Another open study of this process uses {where}. Close it before using another Ray.")
    _current._users += 1
    return _current


def _is_connected() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def _connect(address: str | None, workers: int | None) -> Session:
    if _is_connected():
        return Session("", stop=lambda: None)  # the user started it, so it stays running
    if address is None:
        cores, undo = max(allowed_cores(), workers or 0), contextlib.ExitStack()
        start_private_ray(cores, undo, meanwhile=_load_the_writers)
        return Session(None, undo.close, cores)
    import ray

    try:
        with quiet_start(loopback=_reach(address) in ("127.0.0.1", "::1")):
            ray.init(address=address, log_to_driver=False, logging_level=logging.CRITICAL)
    except Exception as error:
        ray.shutdown()
        raise EpituneError(
            f"Cannot attach to Ray at {address}: {error}\n"
            "Give the head's HOST:PORT, and run the script on a node of the cluster or as a Ray job. If the cluster "
            "has a token, set RAY_AUTH_TOKEN; if it has none, set RAY_AUTH_MODE=disabled."
        ) from None
    return Session(address, ray.shutdown)


def _load_the_writers() -> None:
    """Every step ends by writing a netCDF file."""
    for name in ("xarray", "h5netcdf", "h5py"):
        importlib.import_module(name)


def _reach(address: str) -> str | None:
    """The IP address that answers at HOST:PORT. Raises if none does, where Ray would go on trying for many minutes."""
    host, _, port = address.rpartition(":")
    if "/" in host or not port.isdigit():
        return None
    deadline = time.monotonic() + _SECONDS_TO_ANSWER
    while True:
        try:
            with socket.create_connection((host.strip("[]"), int(port)), timeout=_SECONDS_TO_ANSWER) as connection:
                return str(connection.getpeername()[0])
        except ConnectionRefusedError:  # the head may be starting
            if time.monotonic() > deadline:
                raise
            time.sleep(0.25)
