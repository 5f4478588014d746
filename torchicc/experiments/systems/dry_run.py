"""A few blocks through each system, so that what cannot work or fit fails before any work."""

import dataclasses
import logging
from typing import Any

import torch
from torch import Tensor

from torchicc.execution import configure
from torchicc.experiments.config.schema import AUTO
from torchicc.experiments.config.tree import Config, leaves
from torchicc.experiments.systems.spec import System, names_a_weight
from torchicc.limits import TooLargeError, check_memory
from torchicc.results.metrics import check_metrics, describe_metric
from torchicc.simulation.batches import sample, tensors
from torchicc.simulation.engine import check_levels, evaluating
from torchicc.simulation.ranks import current_ranks
from torchicc.streams import default_stream, stream

log = logging.getLogger("torchicc.experiments")

_CONSTANTS = 2**26  # bytes; a step that saves more than this is taken to grow with its batch


class _StepTooLargeError(TooLargeError):
    """A smaller batch would fit, so this ends the run where another size leaves a system out."""


def runnable(systems: dict[str, System], config: Config) -> dict[str, System]:
    """The systems that can run. One whose exact search would not fit is left out with a message."""
    kept: dict[str, System] = {}
    reasons: dict[str, str] = {}
    learned = [name for name, system in systems.items() if system.learned]
    for name in dict.fromkeys([*learned, *systems]):  # training needs the most, so it comes first
        try:
            kept[name] = _tried(systems[name], config)
        except _StepTooLargeError:
            raise
        except TooLargeError as error:
            reasons[name] = str(error)
        if learned and reasons.keys() == set(learned):
            raise TooLargeError(f"no system can be trained; {learned[0]}: {reasons[learned[0]]}")
    for name, system in systems.items():
        if name in kept and (source := system.weights_from) is not None:
            if source in kept:
                _check_shared_weights(system, kept[source], config)
            else:
                reasons[name] = f"it needs the weights of {source}"
                del kept[name]
    if not kept:
        name, reason = next(iter(reasons.items()), ("", ""))
        cause = f"{name}: {reason}" if reasons else "see only and checkpoint"
        raise ValueError(f"no system is left to run; {cause}")
    for name, reason in reasons.items():
        log.warning("Leaving out %s: %s", name, reason)
    return {name: kept[name] for name in systems if name in kept}


def _check_alphabet(link: Any, system: System, config: Config) -> None:
    """Name a link whose symbols carry other bits than the run's. A saved one is refused."""
    order, bits = config["signal"].get("order"), getattr(link, "bits_per_symbol", None)
    if not (isinstance(order, int) and isinstance(bits, int)) or 2**bits == order:
        return
    fault = f"{system.name} has {2**bits} symbols, but the run has signal.order={order}"
    if system.whole:
        raise ValueError(f"the saved link {fault}")
    log.warning("%s, so its curve is not comparable; give its stages that order", fault)


def _tried(system: System, config: Config) -> System:
    """`system`, with what its link reports."""
    link = configure(system.build(config), compile=False)
    for index in range(1, len(system.candidates)):
        system.build(config, index)
    losses = _training_step(link, system, config) if system.learned else ()
    snr_db = torch.tensor([_first_snr(config["evaluation"])])
    with torch.no_grad(), evaluating(link):
        outcome = link(link.draw(snr_db, generator=stream(0, "trial"), split="train"))
    _check_alphabet(link, system, config)
    if current_ranks().size > 1:
        _check_repeatable(system, config)
    names = tuple(check_metrics(outcome.metrics))
    ranked = [m for m in map(describe_metric, names) if m.higher_is_better is not None]
    if missing := [name for name in config["targets"] if name not in names]:
        raise ValueError(
            f"targets.{missing[0]} is no metric of {system.name}, which has {', '.join(names)}; "
            "set that target to null"
        )
    levels = check_levels(config["evaluation"]["stop_below"])
    if isinstance(levels, dict) and (missing := [name for name in levels if name not in names]):
        raise ValueError(
            f"evaluation.stop_below.{missing[0]} is no metric of {system.name}, "
            f"which has {', '.join(names)}"
        )
    if not ranked and AUTO in (config["training"]["snr_db"], config["evaluation"]["snr_db"]):
        raise ValueError(f"snr_db=auto needs an error metric, which {system.name} lacks; give SNRs")
    if len(system.candidates) > 1 and not ranked:
        raise ValueError(
            f"the candidates of systems.{system.name} cannot be ranked by "
            f"{', '.join(outcome.metrics)}; report a metric that ends in ber, mse or accuracy"
        )
    kinds = {metric.kind == "squared_error" for metric in ranked}
    trade_off = len(kinds) > 1 or (len(losses) > 1 and "function" in losses)
    source = _tried_source(system, config)
    return dataclasses.replace(
        system, losses=losses, has_trade_off=trade_off, metrics=names, source=source
    )


def _check_repeatable(system: System, config: Config) -> None:
    """Refuse randomness that the run cannot seed. Ranks would repeat draws, or differ in links."""

    def drawn(link: Any) -> list[Tensor]:
        with torch.no_grad(), evaluating(link), default_stream(0, "trial"):
            return list(tensors((sample(link, 2), link.state_dict())))

    used, new = system.build(config), system.build(config)
    drawn(used)
    try:
        torch.testing.assert_close(drawn(used), drawn(new), equal_nan=True)
    except AssertionError:
        raise ValueError(
            f"ranks cannot share {system.name}, since the same seed gives it other draws or "
            "weights; take all random numbers from the generator that draw() is given"
        ) from None


def _tried_source(system: System, config: Config) -> System | None:
    """The system that `system` starts from, if it fits and its settings suit `system`."""
    if system.source is None:
        return None
    try:
        source = _tried(system.source, config)
        system.starting_from(source, {}, config).build(config)
    except ValueError as error:  # as where a user has given the system another detector
        log.warning("%s cannot start from %s: %s", system.name, system.source.name, error)
        return None
    return source


def _first_snr(section: Config) -> float:
    return 0.0 if section["snr_db"] == AUTO else section["snr_db"][0]


def _training_step(link: Any, system: System, config: Config) -> tuple[str, ...]:
    """The names of the link's losses, if a step can train it and fits in memory."""
    name = system.name
    if not any(parameter.requires_grad for parameter in link.parameters()):
        raise ValueError(f"systems.{name} has starts but no trainable parameter")
    if config["trainer"]["max_steps"] == 0:
        return ()
    # A compiled training takes the tensor path, which saves far more than a kernel.
    on_tensors = config["backend"] == "tensor" or config["compile"]
    configure(link, backend="tensor" if on_tensors else "auto")
    training, ranks = config["training"], config["trainer"].get("devices", 1)
    batch = max(training["batch_size"] * system.batch_scale, training["snr_bins"])
    if current_ranks().size > 1:
        ranks = current_ranks().local_size
    batch *= ranks if isinstance(ranks, int) and ranks > 0 else 1
    on_cpu = config["trainer"].get("accelerator") == "cpu" or not torch.cuda.is_available()
    cure = "lower training.batch_size"
    if on_tensors and not config["checkpointing"]:
        cure += ", or set checkpointing=true"
    cure += "; trainer.accumulate_grad_batches adds small batches up"

    def check(size: float) -> None:
        try:
            check_memory(f"a training step of {name}", size * on_cpu, cure)
        except TooLargeError as error:
            raise _StepTooLargeError(str(error)) from None

    def saved(blocks: int) -> tuple[int, dict[str, Tensor]]:
        """The bytes that `blocks` blocks save for the backward pass, and their losses."""
        seen = {_address(tensor) for tensor in (*link.parameters(), *link.buffers())}
        held, total = [], 0

        def count(tensor: Tensor) -> None:
            nonlocal total
            if _address(tensor) not in seen:
                seen.add(_address(tensor))
                held.append(tensor.detach())  # so that no later tensor gets its address
                total += tensor.untyped_storage().nbytes()
                if total > _CONSTANTS:  # stop before the trial itself is too large
                    check(total / blocks * batch)

        snr_db = torch.full((blocks,), _first_snr(training))
        draw = link.draw(snr_db, generator=stream(0, "trial"), split="train")
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, _never):
            losses = link.train()(draw).losses
        return total, losses

    with torch.random.fork_rng([]):
        (two, _), (three, losses) = saved(2), saved(3)  # batch normalisation needs two blocks
    check(two + (three - two) * (batch - 2))
    if not any(loss.requires_grad for loss in losses.values()):
        raise ValueError(f"systems.{name} has starts, but no loss depends on a trainable parameter")
    for key, loss in losses.items():
        if loss.shape[:1] != (3,) or (loss < 0).any():
            raise ValueError(f"the loss {key} of {name} must hold a number ≥ 0 for each block")
    return tuple(losses)


def _address(tensor: Tensor) -> int:
    """Where a tensor's memory begins. Sparse ones, which are constant tables, all count as one."""
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0


def _never(_: None) -> Tensor:
    raise ValueError("a link must not call backward inside its forward")


def _check_shared_weights(system: System, source: System, config: Config) -> None:
    own, other = (dict(s.build(config).named_parameters()) for s in (system, source))
    shared = own.keys() & other.keys()
    if not shared:
        log.warning("systems.%s.weights_from has no effect: no weight has its name", system.name)
    settings = {key for part in (system.own, *system.candidates) for key, _ in leaves(part)}
    if replaced := sorted(key for key in settings if names_a_weight(key, shared)):
        log.warning(
            "%s has no effect in %s: weights_from gives it the value of %s",
            *(", ".join(replaced), system.name, source.name),
        )
    if shared and (system.learned or len(system.candidates) > 1):
        log.warning(
            "%s is tuned or trained without the weights of %s, which then replace its own",
            *(system.name, source.name),
        )
    for key in shared:
        if own[key].shape != other[key].shape:
            raise ValueError(
                f"{system.name} cannot take the weights of {source.name}: {key} is "
                f"{list(other[key].shape)} there and {list(own[key].shape)} here"
            )
