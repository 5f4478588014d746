"""Training a link that was built in Python, by the steps with which a run trains a system."""

import contextlib
import copy
import hashlib
import itertools
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeVar, cast

import torch
from omegaconf import DictConfig, OmegaConf
from torch import nn

from torchicc._core.checks import check_count, check_number, check_numbers, warn, whole
from torchicc.experiments.config.schema import RunConfig, default_values, resolve
from torchicc.experiments.config.tree import Config
from torchicc.experiments.config.values import AUTO, snr_interval
from torchicc.experiments.runtime.process import on_sigterm, terminate
from torchicc.experiments.settings import CONF
from torchicc.experiments.systems.building import LinkModule
from torchicc.experiments.systems.dry_run import DryRun, trial_losses
from torchicc.experiments.systems.spec import SystemSpec
from torchicc.experiments.tuning.scoring import Validator
from torchicc.experiments.tuning.selection import Trained, train_and_validate
from torchicc.limits import check_memory
from torchicc.results.metrics import check_metrics
from torchicc.results.verdict import check_targets
from torchicc.simulation.batches import evaluating, sample, snr_tensor
from torchicc.streams import default_stream

M = TypeVar("M", bound=nn.Module)

_NAME = "the link"


def train_link(
    link: M,
    snr_db: float | Sequence[float] | Literal["auto"] = AUTO,
    *,
    steps: int = 200,
    batch_size: int = 256,
    learning_rate: float = 0.05,
    targets: Mapping[str, float] | None = None,
    function_weight: float | None = None,
    validation_blocks: int = 4096,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> M:
    """Train `link` in place, as `torchicc-train` trains a learned system, and return it.

    Every parameter that requires a gradient is trained by Adam on fresh draws, in the link's
    precision and on its device. The weights are scored on validation draws at the start and after
    each third of the steps, and the best are kept. All modules are in training mode meanwhile,
    and get their modes back. After Ctrl-C, the link has the weights that it had reached.

    Pass a `copy.deepcopy` to keep the untrained link. A channel prior needs `fit_prior` first.

    Args:
        link: One of ours, or any module with `draw` whose `forward` returns losses.
        snr_db: One SNR, or the range `(low, high)` over which the blocks are spread. `auto` takes
            those at which the link meets `targets`, or else has an error of 1e-3.
        batch_size: The blocks of a step.
        learning_rate: At the start. It falls to zero along a cosine.
        targets: Levels such as `{"ber": 1e-3, "mse": 2.5e-3}`. Training then lowers the SNR at
            which all are met. If you give `snr_db` or `function_weight` too, it keeps to those,
            and the targets only name the metrics that are scored.
        function_weight: From 0 for the data's loss alone to 1 for the function's. By default it
            follows the targets, or is 0.5.
        validation_blocks: At each SNR of a score. Rare errors need many.
        seed: Of the draws and of dropout. A second call with the same seed repeats the draws.
        folder: Where to keep TensorBoard's logs and a snapshot; by default no file is left. A call
            that was stopped goes on from its snapshot, if the link starts from the same weights
            and the arguments are the same.
    """
    module = _check_link(link)
    training = {
        "snr_db": _check_snr(snr_db),
        "batch_size": check_count("batch_size", whole(batch_size), 1, 2**30),
        "learning_rate": check_number("learning_rate", learning_rate, 0.0),
        "validation_blocks": check_count("validation_blocks", whole(validation_blocks)),
    }
    if function_weight is not None:
        training["function_weight"] = check_number("function_weight", function_weight, 0.0, 1.0)
    settings = {
        "training": training,
        "trainer": {"max_steps": check_count("steps", whole(steps), 0, 10**9)},
        "targets": _check_targets(targets),
        "seed": check_count("seed", seed, 0),
    }
    config = _config(module, settings | {"progress": progress})
    with (
        _modes_kept(module),
        default_stream(config.seed, "trial"),
        torch.enable_grad(),
        on_sigterm(terminate),
        _folder_or_temporary(folder) as path,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".*PU available but not used")
        dry_run = _dry_run(module, config)
        snapshot = path / "snapshots" / f"{_digest(module, settings)}.ckpt"
        validator = Validator(dry_run, config, module)
        board = _new_board(path)
        trained = train_and_validate(module, dry_run, validator, "training", snapshot, board)
        snapshot.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it may hold the snapshots of other calls
            snapshot.parent.rmdir()
    _warn_of_failure(trained, config.max_steps)
    return link


def _check_link(link: object) -> LinkModule:
    if not (isinstance(link, nn.Module) and hasattr(link, "draw")):
        kind = f"the class {link.__name__}" if isinstance(link, type) else type(link).__name__
        raise TypeError(
            f"link must be a built link with draw(), got {kind}; to train a transmitter or a "
            "detector, put it into a link, as in ICCLink(transmitter=...)"
        )
    if not any(parameter.requires_grad for parameter in link.parameters()):
        raise ValueError("the link has nothing to train: no parameter requires a gradient")
    return cast(LinkModule, link)


def _check_snr(snr_db: object) -> object:
    if isinstance(snr_db, str) and snr_db == AUTO:
        return AUTO
    return snr_interval("snr_db", check_numbers("snr_db", snr_db))


def _check_targets(targets: object) -> dict[str, float]:
    if targets is None:
        return {}
    if not isinstance(targets, Mapping):
        raise TypeError(f"targets must be like {{'ber': 1e-3}}, got {targets!r:.60}")
    return check_targets(targets)


def _config(link: LinkModule, settings: Config) -> RunConfig:
    """The command's defaults with these settings, in the link's precision and on its device."""
    device = next(link.parameters()).device
    is_double = snr_tensor(link, 0.0, 1).dtype == torch.float64
    of_link = {
        "precision": "double" if is_double else "single",
        "trainer": {
            "accelerator": device.type,
            "devices": 1 if device.index is None else [device.index],
        },
        "evaluation": {"device": str(device)},
    }
    no_experiment = {"name": _NAME, "link": {}, "systems": {}, "channel": {}}
    trainer = {"trainer": OmegaConf.load(CONF / "trainer" / "default.yaml")}
    cfg = OmegaConf.merge(default_values(), trainer, no_experiment, of_link, settings)
    return resolve(cast(DictConfig, cfg))


@contextlib.contextmanager
def _modes_kept(link: nn.Module) -> Iterator[None]:
    """Afterwards each module has its mode again, and no parameter has a gradient."""
    modes = {module: module.training for module in link.modules()}
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training
        link.zero_grad()


@contextlib.contextmanager
def _folder_or_temporary(folder: str | os.PathLike[str] | None) -> Iterator[Path]:
    if folder is not None:
        path = Path(folder).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True)
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="torchicc-", ignore_cleanup_errors=True) as temporary:
        yield Path(temporary)


def _new_board(folder: Path) -> Path:
    """A TensorBoard run that no earlier call has used."""
    boards = (folder / "tensorboard" / f"training_{index}" for index in itertools.count(1))
    return next(board for board in boards if not board.exists())


def _digest(link: nn.Module, settings: Config) -> str:
    """Names a training, so that no other goes on from its snapshot."""
    digest = hashlib.sha256(f"{link!r} {settings}".encode())
    for parameter in link.parameters():
        digest.update(bytes([parameter.requires_grad]))
        digest.update(parameter.detach().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def _dry_run(link: LinkModule, config: RunConfig) -> DryRun:
    """Try a few blocks, to refuse what cannot be trained. The link stays as it is."""
    with torch.no_grad(), evaluating(link):
        outcome = link(sample(link, 2))
    if not (hasattr(outcome, "metrics") and hasattr(outcome, "losses")):
        raise TypeError(f"the link's forward must return an Outcome, got {type(outcome).__name__}")

    def check_step(size: float) -> None:
        if config.evaluation.device == "cpu":
            check_memory("a training step", size, "lower batch_size")

    state = copy.deepcopy(link.state_dict())  # which batch normalisation changes
    try:
        losses = trial_losses(link, _NAME, config, config.training.batch_size, check_step)
    finally:
        link.load_state_dict(state)
    if not losses:
        raise ValueError("the link gives no losses; its Outcome must hold some, for each block")
    if not any(loss.requires_grad for loss in losses.values()):
        raise ValueError(
            "no loss of the link depends on a trainable parameter; detach() and hard decisions "
            "pass no gradient, and a fixed design has no parameter. In ICCLink, take BlockReceiver "
            "in place of PaperReceiver; in AirCompLink, give a network as function_code="
        )
    system = SystemSpec(_NAME, link={}, candidates=[{}], learned=True)
    dry_run = DryRun(system, tuple(check_metrics(outcome.metrics)), tuple(losses))
    _check_metrics_suffice(dry_run, config)
    return dry_run


def _check_metrics_suffice(dry_run: DryRun, config: RunConfig) -> None:
    listed = ", ".join(dry_run.metrics)
    for metric in config.targets:
        if metric not in dry_run.metrics:
            raise ValueError(f"targets has {metric}, but the link's metrics are {listed}")
    if config.training.snr_db == AUTO and not dry_run.ranked_metrics:
        raise ValueError(f"give snr_db, since none of the link's metrics ({listed}) is an error")


def _warn_of_failure(trained: Trained, steps: int) -> None:
    if trained.skipped:
        warn(f"{trained.skipped} of {steps} steps were skipped: their gradient was not finite")
    if steps and trained.step == 0:
        warn(
            "training did not improve the link on validation draws, so it keeps its weights; "
            "try another learning_rate, a larger batch_size or more validation_blocks"
        )
