"""Running a module in processes of its own: one, or gloo ranks on loopback."""

import gc
import multiprocessing
import os
import runpy
import socket
import sys

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}

# Each process is forked from one that has only imported these, which takes longer than most scenarios.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["lightning.pytorch", "torch.distributed.fsdp", "hybrid_opt.hosts.lightning.callback", "pytest"]
)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def run_alone(folder, module):
    _run_all(folder, module, (), [{}])


def run_ranks(count, folder, module, *arguments):
    shared = LOOPBACK | {"MASTER_PORT": free_port(), "RANKS": str(count)}
    _run_all(folder, module, arguments, [shared | {"LOCAL_RANK": str(rank)} for rank in range(count)])


def _run_all(folder, module, arguments, environments):
    processes = [_CONTEXT.Process(target=_run, args=(folder, module, arguments, own)) for own in environments]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(timeout=1800)
            assert process.exitcode == 0
    finally:
        for process in processes:
            process.kill()


def _run(folder, module, arguments, environment):
    if hasattr(os, "SCHED_BATCH"):
        # Where gloo's threads may preempt each other, an exchange takes three or four times as long.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    gc.freeze()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)
