"""One node of the Ray cluster that a job script starts. It runs until it is ended, or until Ray's processes die."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import sys
import time

from epitune.platform.cluster.cores import allowed_cores
from epitune.platform.cluster.private_ray import start_node
from epitune.platform.errors import EpituneError


def run_node(head: str | None, peer: str | None) -> None:
    """Join the address `head`. Or be the head, on the network that leads to `peer`, and print its address."""
    if not (token := os.environ.get("RAY_AUTH_TOKEN")):
        raise EpituneError("RAY_AUTH_TOKEN is not set. Every node of the cluster needs the same token there.")
    ip = _address_towards(head.rpartition(":")[0].strip("[]") if head else peer or "127.0.0.1")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with contextlib.ExitStack() as undo:
        node = start_node(ip, head, allowed_cores(), _allocated_memory(), token, undo)
        undo.callback(signal.signal, signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the stop short
        if head is None:
            print(node.address, flush=True)
        while not node.dead_processes():
            time.sleep(1)
        raise EpituneError(f"Ray's {node.dead_processes()[0][0]} process on {socket.gethostname()} has ended.")


def _address_towards(host: str) -> str:
    """This machine's end of the route. Connecting a datagram socket sends nothing."""
    try:
        family, kind, _, _, address = min(socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return str(probe.getsockname()[0])
    except OSError as error:
        raise EpituneError(f"{socket.gethostname()} has no route to the node {host}: {error}") from None


def _allocated_memory() -> int | None:
    """Ray would count the whole machine's."""
    per_node, per_core = (os.environ.get(f"SLURM_MEM_PER_{unit}", "") for unit in ("NODE", "CPU"))
    megabytes = int(per_node) if per_node.isdigit() else int(per_core) * allowed_cores() if per_core.isdigit() else 0
    return megabytes << 20 if megabytes > 256 else None  # a node whose memory is not configured has 1 MB
