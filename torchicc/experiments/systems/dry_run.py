"""A few blocks through each system, so that what cannot work or fit fails before any work."""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchicc.execution import configure
from torchicc.experiments.config.schema import Auto, RunConfig
from torchicc.experiments.config.tree import leaves
from torchicc.experiments.config.values import AUTO
from torchicc.experiments.systems.building import LinkModule, build_link
from torchicc.experiments.systems.spec import SystemSpec, names_a_weight
from torchicc.limits import TooLargeError, check_memory
from torchicc.results.metrics import check_metrics, describe_metric
from torchicc.simulation.batches import evaluating, sample, snr_tensor, tensors
from torchicc.simulation.engine import check_levels
from torchicc.simulation.ranks import current_ranks
from torchicc.streams import default_stream, stream

log = logging.getLogger("torchicc.experiments")

_CONSTANTS = 2**26  # bytes; a step that saves more than this is taken to grow with its batch
_STREAM = "trial"


@dataclass(frozen=True)
class DryRun:
    """A system that can run, with what its link has reported."""

    spec: SystemSpec
    metrics: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()
    """The names of its losses, if it is to be trained."""
    source: "DryRun | None" = None
    """The dry run of `spec.source`."""

    @property
    def with_source(self) -> list["DryRun"]:
        """The dry run of the system that this one starts from, if any, and then this one."""
        return [self] if self.source is None else [self.source, self]

    @property
    def ranked_metrics(self) -> list[str]:
        """The metrics whose names tell which way is better."""
        return [name for name in self.metrics if describe_metric(name).higher_is_better is not None]

    @property
    def has_trade_off(self) -> bool:
        """Whether the link carries both data and a function."""
        if len(self.losses) > 1 and "function" in self.losses:
            return True
        kinds = {describe_metric(name).kind for name in self.ranked_metrics}
        return "squared_error" in kinds and len(kinds) > 1


class _StepTooLargeError(TooLargeError):
    """A smaller batch would fit, so this ends the run where another size leaves a system out."""


class _Forward(NamedTuple):
    saved_bytes: int
    """What autograd keeps for the backward pass."""
    losses: dict[str, Tensor]


def runnable(systems: dict[str, SystemSpec], config: RunConfig) -> dict[str, DryRun]:
    """The systems that can run. One that is too large, or optional, is left out with a message."""
    passed: dict[str, DryRun] = {}
    reasons: dict[str, str] = {}
    learned = [name for name, system in systems.items() if system.learned]
    for name in dict.fromkeys([*learned, *systems]):  # training needs the most, so it comes first
        try:
            passed[name] = _dry_run(systems[name], config)
        except _StepTooLargeError:
            raise
        except TooLargeError as error:
            reasons[name] = str(error)
        except ValueError as error:
            if not systems[name].optional:
                raise
            reasons[name] = str(error)
        if learned and reasons.keys() == set(learned):
            raise TooLargeError(f"no system can be trained; {learned[0]}: {reasons[learned[0]]}")

    for name, system in systems.items():
        lender = system.weights_from
        if name not in passed or lender is None:
            continue
        if lender in passed:
            _check_shared_weights(system, passed[lender].spec, config)
        else:
            reasons[name] = f"it needs the weights of {lender}"
            del passed[name]

    if not passed:
        cause = "see only and checkpoint"
        if reasons:
            first = next(iter(reasons))
            cause = f"{first}: {reasons[first]}"
        raise ValueError(f"no system is left to run; {cause}")
    for name, reason in reasons.items():
        log.warning("Leaving out %s: %s", name, reason)
    return {name: passed[name] for name in systems if name in passed}


def _dry_run(system: SystemSpec, config: RunConfig) -> DryRun:
    link = configure(build_link(system, config), compile=False)
    for index in range(1, len(system.candidates)):
        build_link(system, config, index)
    losses: tuple[str, ...] = ()
    if system.learned:
        losses = _try_training(link, system, config)
    snr_db = snr_tensor(link, _first_snr(config.evaluation.snr_db), 1)
    with torch.no_grad(), evaluating(link):
        outcome = link(link.draw(snr_db, generator=stream(0, _STREAM), split="train"))
    _check_alphabet(link, system, config)
    if current_ranks().size > 1:
        _check_repeatable(system, config)
    dry_run = DryRun(system, tuple(check_metrics(outcome.metrics)), losses)
    _check_metrics_suffice(dry_run, config)

    source = _dry_run_of_source(system, config)
    if source is None:
        system = dataclasses.replace(system, source=None)
    return dataclasses.replace(dry_run, spec=system, source=source)


def _dry_run_of_source(system: SystemSpec, config: RunConfig) -> DryRun | None:
    """That of the system that `system` starts from, if it fits and its settings suit `system`."""
    if system.source is None:
        return None
    try:
        source = _dry_run(system.source, config)
        build_link(system.starting_from(source.spec, {}, config.link), config)
    except ValueError as error:  # as where a user has given the system another detector
        log.warning("%s cannot start from %s: %s", system.name, system.source.name, error)
        return None
    return source


def _check_metrics_suffice(dry_run: DryRun, config: RunConfig) -> None:
    """Refuse a link that lacks a metric which the run's settings need."""
    name = dry_run.spec.name
    listed = ", ".join(dry_run.metrics)
    for metric in config.targets:
        if metric not in dry_run.metrics:
            raise ValueError(
                f"targets.{metric} is no metric of {name}, which has {listed}; "
                "set that target to null"
            )
    levels = check_levels(config.evaluation.stop_below)
    if isinstance(levels, dict):
        for metric in levels:
            if metric not in dry_run.metrics:
                raise ValueError(
                    f"evaluation.stop_below.{metric} is no metric of {name}, which has {listed}"
                )
    if dry_run.ranked_metrics:
        return
    if AUTO in (config.training.snr_db, config.evaluation.snr_db):
        raise ValueError(f"snr_db=auto needs an error metric, which {name} lacks; give SNRs")
    if len(dry_run.spec.candidates) > 1:
        raise ValueError(
            f"the candidates of systems.{name} cannot be ranked by "
            f"{listed}; report a metric that ends in ber, mse or accuracy"
        )


def _check_alphabet(link: LinkModule, system: SystemSpec, config: RunConfig) -> None:
    """Name a link whose symbols carry other bits than the run's. A saved one is refused."""
    order = config.signal.get("order")
    bits = getattr(link, "bits_per_symbol", None)
    if not (isinstance(order, int) and isinstance(bits, int)) or 2**bits == order:
        return
    fault = f"{system.name} has {2**bits} symbols, but the run has signal.order={order}"
    if system.standalone:
        raise ValueError(f"the saved link {fault}")
    log.warning("%s, so its curve is not comparable; give its stages that order", fault)


def _check_repeatable(system: SystemSpec, config: RunConfig) -> None:
    """Refuse randomness that the run cannot seed. Ranks would repeat draws, or differ in links."""

    def draws_and_weights(link: LinkModule) -> list[Tensor]:
        with torch.no_grad(), evaluating(link), default_stream(0, _STREAM):
            return list(tensors((sample(link, 2), link.state_dict())))

    used = build_link(system, config)
    fresh = build_link(system, config)
    draws_and_weights(used)
    try:
        torch.testing.assert_close(
            draws_and_weights(used), draws_and_weights(fresh), equal_nan=True
        )
    except AssertionError:
        raise ValueError(
            f"ranks cannot share {system.name}, since the same seed gives it other draws or "
            "weights; take all random numbers from the generator that draw() is given"
        ) from None


def _first_snr(snr_db: list[float] | Auto) -> float:
    return 0.0 if isinstance(snr_db, str) else snr_db[0]


def _try_training(link: LinkModule, system: SystemSpec, config: RunConfig) -> tuple[str, ...]:
    """The names of the link's losses, if a step can train it and fits in memory."""
    name = system.name
    if not any(parameter.requires_grad for parameter in link.parameters()):
        raise ValueError(f"systems.{name} has starts but no trainable parameter")
    if config.max_steps == 0:
        return ()
    # A compiled training takes the tensor path, which saves far more than a kernel.
    on_tensors = config.backend == "tensor" or config.compile
    configure(link, backend="tensor" if on_tensors else "auto")
    batch_size = max(config.training.batch_size * system.batch_scale, config.training.snr_bins)
    batch_size *= _ranks_on_this_machine(config)
    on_cpu = config.trainer.get("accelerator") == "cpu" or not torch.cuda.is_available()
    hint = "lower training.batch_size"
    if on_tensors and not config.checkpointing:
        hint += ", or set checkpointing=true"
    hint += "; trainer.accumulate_grad_batches adds small batches up"

    def check_step(size: float) -> None:
        if not on_cpu:
            return
        try:
            check_memory(f"a training step of {name}", size, hint)
        except TooLargeError as error:
            raise _StepTooLargeError(str(error)) from None

    losses = trial_losses(link, name, config, batch_size, check_step)
    if not any(loss.requires_grad for loss in losses.values()):
        raise ValueError(f"systems.{name} has starts, but no loss depends on a trainable parameter")
    return tuple(losses)


def trial_losses(
    link: LinkModule,
    name: str,
    config: RunConfig,
    batch_size: int,
    check_step: Callable[[float], None],
) -> dict[str, Tensor]:
    """The checked losses of a few blocks. `check_step` gets the bytes that a whole step needs."""

    def check_block(size: float) -> None:
        check_step(size * batch_size)

    snr_db = _first_snr(config.training.snr_db)
    with torch.random.fork_rng([]):
        two = _forward(link, snr_db, 2, check_block)  # batch normalisation needs two blocks
        three = _forward(link, snr_db, 3, check_block)
    bytes_per_block = three.saved_bytes - two.saved_bytes
    check_step(two.saved_bytes + bytes_per_block * (batch_size - 2))

    for key, loss in three.losses.items():
        if loss.shape[:1] != (3,) or (loss < 0).any():
            raise ValueError(f"the loss {key} of {name} must hold a number ≥ 0 for each block")
    return three.losses


def _ranks_on_this_machine(config: RunConfig) -> int:
    if current_ranks().size > 1:
        return current_ranks().local_size
    devices = config.trainer.get("devices", 1)
    if isinstance(devices, int) and devices > 0:
        return devices
    return 1


def _forward(
    link: LinkModule, snr_db: float, blocks: int, check_block: Callable[[float], None]
) -> _Forward:
    """One forward pass of training. `check_block` may stop it, given the bytes for each block."""
    counted = {_address(tensor) for tensor in (*link.parameters(), *link.buffers())}
    held = []
    saved_bytes = 0
    checked_bytes = 0

    def count(tensor: Tensor) -> None:
        nonlocal saved_bytes, checked_bytes
        if _address(tensor) in counted:
            return
        counted.add(_address(tensor))
        held.append(tensor.detach())  # so that no later tensor gets its address
        saved_bytes += tensor.untyped_storage().nbytes()
        # Stop before the dry run itself is too large. A check reads the system's limits from files.
        if saved_bytes > checked_bytes + _CONSTANTS:
            checked_bytes = saved_bytes
            check_block(saved_bytes / blocks)

    draw = link.draw(snr_tensor(link, snr_db, blocks), generator=stream(0, _STREAM), split="train")
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, _refuse_backward):
        losses = link.train()(draw).losses
    return _Forward(saved_bytes, losses)


def _address(tensor: Tensor) -> int:
    """Where a tensor's memory begins. Sparse ones, which are constant tables, all count as one."""
    if tensor.layout != torch.strided:
        return 0
    return tensor.untyped_storage().data_ptr()


def _refuse_backward(_: None) -> Tensor:
    raise ValueError("a link must not call backward inside its forward")


def _check_shared_weights(system: SystemSpec, lender: SystemSpec, config: RunConfig) -> None:
    weights = dict(build_link(system, config).named_parameters())
    lent = dict(build_link(lender, config).named_parameters())
    shared = weights.keys() & lent.keys()
    if not shared:
        log.warning("systems.%s.weights_from has no effect: no weight has its name", system.name)
        return
    settings = {key for node in (system.link, *system.candidates) for key, _ in leaves(node)}
    replaced = sorted(key for key in settings if names_a_weight(key, shared))
    if replaced:
        message = "%s has no effect in %s: weights_from gives it the value of %s"
        log.warning(message, ", ".join(replaced), system.name, lender.name)
    if system.learned or len(system.candidates) > 1:
        message = "%s is tuned or trained without the weights of %s, which then replace its own"
        log.warning(message, system.name, lender.name)
    for key in shared:
        if weights[key].shape != lent[key].shape:
            raise ValueError(
                f"{system.name} cannot take the weights of {lender.name}: {key} is "
                f"{list(lent[key].shape)} there and {list(weights[key].shape)} here"
            )
