"""One run on the ranks of `torchrun` or `srun`: finding them, meeting, agreeing, and losing one.

The ranks share a run's work in this way:

- Tuning and required SNRs: each takes another system. Of a single system, they share the
  candidates or the batches.
- Training: each draws its own blocks, and their gradients are averaged.
- Curves: each begins another point, and they then share each point's further batches. Batches
  count in their order, and those beyond the stopping rule are dropped.

Before they start, they compare their settings, the versions of torchicc and PyTorch, the weights
of checkpoints and a digest of any channel file. They cannot tell whether a user's code differs.
A program's own process group is kept, so its backend must serve the training's device.
"""

import atexit
import contextlib
import dataclasses
import datetime
import logging
import os
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.distributed as dist

from torchicc._core.checks import check_count
from torchicc.experiments.config.tree import Config, differences
from torchicc.experiments.config.values import AUTO
from torchicc.experiments.runtime.process import environment_variables, muted
from torchicc.simulation import engine
from torchicc.simulation.importance import mixture
from torchicc.simulation.ranks import ALONE, Ranks, current_ranks, sharing


class Launch(NamedTuple):
    """One of several processes that were started together."""

    launcher: str
    rank: int
    size: int
    node: str
    """A name that the ranks of one machine have in common."""


def launch(several_nodes: bool = False) -> Launch | None:
    """This process among those of its launcher, or None if it is the only one."""
    started = _torchrun_launch() or _srun_launch(several_nodes)
    if started is None or started.size <= 1:
        return None
    return started


def _torchrun_launch() -> Launch | None:
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        return None
    node = os.environ.get("GROUP_RANK") or os.environ.get("NODE_RANK") or socket.gethostname()
    return Launch("torchrun", _number("RANK"), _number("WORLD_SIZE"), node)


def _srun_launch(several_nodes: bool) -> Launch | None:
    """A batch script sees SLURM's count of tasks although it is one process.

    That count is therefore believed only within a step of `srun`, or if the user has asked for
    `several_nodes`.
    """
    tasks = "SLURM_STEP_NUM_TASKS"
    if several_nodes and tasks not in os.environ:
        tasks = "SLURM_NTASKS"
    if not {tasks, "SLURM_PROCID"} <= os.environ.keys():
        return None
    node = os.environ.get("SLURM_NODEID") or socket.gethostname()
    return Launch("srun", _number("SLURM_PROCID"), _number(tasks), node)


def _started_by_mpi() -> bool:
    """Whether this is one of several processes of `mpirun`, `mpiexec` or `jsrun`."""
    sizes = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "JSM_NAMESPACE_SIZE")
    return any(os.environ.get(name, "1") != "1" for name in sizes) and "RANK" not in os.environ


def meeting_place(started: Launch) -> dict[str, str]:
    """`MASTER_ADDR` and `MASTER_PORT`. Under SLURM, those not set follow from the job."""
    place = {
        name: os.environ[name] for name in ("MASTER_ADDR", "MASTER_PORT") if name in os.environ
    }
    if started.launcher != "srun":
        return place
    from lightning.fabric.plugins.environments import SLURMEnvironment

    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
    job = _number("SLURM_JOB_ID", "0")
    step = _number("SLURM_STEP_ID", "0")
    return {
        "MASTER_ADDR": SLURMEnvironment.resolve_root_node_address(nodes),
        "MASTER_PORT": str(15000 + (job + 997 * step) % 15000),  # below the ephemeral ports
    } | place


def _number(name: str, default: str = "") -> int:
    text = os.environ.get(name, default)
    if not text.isdecimal():
        raise ValueError(f"the environment variable {name} must be a whole number, got {text!r}")
    return int(text)


log = logging.getLogger("torchicc.experiments")

_IN_STEP = datetime.timedelta(minutes=10)  # to meet, and for one step of training
_APART = datetime.timedelta(days=1)  # for a rank's own piece of tuning or evaluation

# Ranks meet once for each default process group. A failure leaves them out of step for good.
_met: dict[dist.ProcessGroup | None, Ranks | None] = {}


@contextlib.contextmanager
def joined_ranks(num_nodes: object) -> Iterator[Ranks]:
    """Share what runs meanwhile with the launcher's other processes, if `num_nodes` is set."""
    started = _shared_launch(num_nodes)
    if started is None:
        with sharing(ALONE):
            yield ALONE
        return
    ranks = _met.get(dist.group.WORLD)
    if dist.group.WORLD not in _met:
        ranks = _meet(started)
    _met[dist.group.WORLD] = None
    if ranks is None:
        raise ConnectionError("an earlier run of these ranks has failed; start them again")
    machines = len(set(ranks.nodes))
    if num_nodes not in (AUTO, machines):
        raise ValueError(
            f"trainer.num_nodes={num_nodes}, but {started.launcher} has started ranks on "
            f"{machines}; trainer.num_nodes=auto takes any number"
        )
    with contextlib.ExitStack() as stack:
        if ranks.rank > 0:
            for logger in (log, engine.log, mixture.log):
                stack.enter_context(muted(logger))
        with sharing(ranks), _losing_a_rank(ranks):
            yield ranks
            ranks.gather(None)  # no rank reports success before the files are written
    _met[dist.group.WORLD] = ranks


def _shared_launch(num_nodes: object) -> Launch | None:
    """The launch whose processes are to share the run."""
    several = num_nodes not in (None, AUTO) and check_count("trainer.num_nodes", num_nodes) > 1
    started = launch(several)
    if started is None and several:
        raise ValueError(
            f"trainer.num_nodes={num_nodes} needs a launcher that starts the command on each "
            "machine, such as torchrun or srun; on one machine, use trainer=ddp"
        )
    if started is None and _started_by_mpi():
        log.warning(
            "an MPI launcher has started several processes, and this one makes a whole run by "
            "itself; to share one, start them with torchrun or srun"
        )
    if started is not None and num_nodes is None:
        log.warning(
            "%s has started %d processes, and this one makes a whole run by itself; "
            "with trainer.num_nodes=auto they share one",
            started.launcher,
            started.size,
        )
        return None
    return started


def _meet(started: Launch) -> Ranks:
    """Wait for the other ranks. A program that has a process group already keeps it."""
    place = meeting_place(started)
    try:
        if not dist.is_initialized():
            on_gpus = torch.cuda.is_available() and dist.is_nccl_available()
            backend = "cpu:gloo,cuda:nccl" if on_gpus else "gloo"
            with environment_variables(**place):
                store, rank, size = next(
                    dist.rendezvous("env://", started.rank, started.size, timeout=_IN_STEP)
                )
            store = dist.PrefixStore(_fresh_name(store, started), store)
            dist.init_process_group(backend, None, _IN_STEP, size, rank, store)
            atexit.register(_leave_process_group)
        group = dist.new_group(backend="gloo", timeout=_APART)
        ranks = Ranks(started.rank, (0,) * started.size, group)
        names = ranks.gather(started.node)
    except RuntimeError as error:
        raise ConnectionError(
            f"rank {started.rank} of {started.size} has not met the others at "
            f"{':'.join(place.values())} ({_gist(error)})"
        ) from error
    order = list(dict.fromkeys(names))
    return dataclasses.replace(ranks, nodes=tuple(map(order.index, names)))


def _leave_process_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def rank_device(device: object) -> contextlib.AbstractContextManager[object]:
    """Meanwhile, a bare `cuda` or `gpu` as the `device` names this rank's own GPU."""
    ranks = current_ranks()
    if device not in ("cuda", "gpu") or ranks.size == 1 or torch.cuda.device_count() == 0:
        return contextlib.nullcontext()
    return torch.cuda.device(ranks.local_rank % torch.cuda.device_count())


def _fresh_name(store: dist.Store, started: Launch) -> str:
    """A name that these ranks share and no earlier ones had. Rank 0 hands it out against tickets.

    When torchrun restarts the ranks, its store still holds the addresses of the dead ones.
    """
    if started.rank > 0:
        ticket = store.add("torchicc/tickets", 1)
        name = store.get(f"torchicc/ticket/{ticket}").decode()
        store.add(name, 1)
        return name
    name = uuid.uuid4().hex
    deadline = time.monotonic() + _IN_STEP.total_seconds()
    answered = 0
    while True:
        missing = started.size - 1 - store.add(name, 0)
        if missing <= 0:
            return name
        if time.monotonic() > deadline:
            raise RuntimeError(f"{missing} did not come; is the command started on each machine?")
        while answered < store.add("torchicc/tickets", 0):
            answered += 1
            store.set(f"torchicc/ticket/{answered}", name)
        time.sleep(0.02)


@contextlib.contextmanager
def _losing_a_rank(ranks: Ranks) -> Iterator[None]:
    """Say in one line that this rank is stopped, or that another has gone."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if ranks.rank > 0:  # whose log is silent
            print(f"Rank {ranks.rank} was stopped.", file=sys.stderr)
        raise
    except RuntimeError as error:
        if not (isinstance(error, dist.DistError) or "gloo" in str(error).lower()):
            raise
        raise ConnectionError(
            f"rank {ranks.rank} has lost another rank, whose own output may say why; "
            "the same command with the run's hydra.run.dir resumes the run"
        ) from error


def _gist(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][-160:]


def check_agreement(facts: Config) -> None:
    """Refuse ranks whose `facts` differ, since their counts would be of different systems."""
    first, *others = current_ranks().gather(facts)
    for rank, other in enumerate(others, 1):
        for key, (ours, theirs) in differences(first, other).items():
            raise ValueError(
                f"the ranks of one run must agree, but {key} is {ours} on rank 0 "
                f"and {theirs} on rank {rank}; with trainer.num_nodes=null each makes its own run"
            )
