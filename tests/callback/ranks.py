"""Starting gloo ranks on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def run_ranks(count, folder, module, *arguments):
    shared = LOOPBACK | {"MASTER_PORT": free_port(), "PYTHONPATH": str(Path(__file__).parents[2]), "RANKS": str(count)}
    command, shared = [sys.executable, "-m", module, *arguments], os.environ | shared | {"OMP_NUM_THREADS": "1"}
    processes = [subprocess.Popen(command, cwd=folder, env=shared | {"LOCAL_RANK": str(i)}) for i in range(count)]
    try:
        assert [process.wait(timeout=1800) for process in processes] == [0] * count
    finally:
        for process in processes:
            process.kill()
