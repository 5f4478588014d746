"""Choosing among a system's candidates on validation draws: tuning, and training from starts."""

import math
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from torchicc import checkpoints
from torchicc.execution import configure
from torchicc.experiments.folder import RunFolder
from torchicc.experiments.settings import Config, leaves, merge
from torchicc.experiments.systems import System
from torchicc.results.metrics import describe_metric
from torchicc.simulation import simulate


def objective(link: Any, config: Config) -> float:
    """The mean log10(error + floor) over the training SNRs, weighted as the loss is.

    Lower is better. Every candidate of a run sees the same validation draws. A metric whose name
    does not tell which way is better plays no part, and with no other the result is NaN.
    """
    training = config["training"]
    low, high = training["snr_db"]
    points = simulate(
        {"candidate": link},
        np.linspace(low, high, training["validation_points"]).tolist(),
        seed=config["seed"],
        min_blocks=training["validation_blocks"],
        max_blocks=training["validation_blocks"],
        batch_size=config["evaluation"]["batch_size"],
        purpose="validation",
        progress=False,
    )
    weight = training["function_weight"]
    logs, weights = [], []
    for point in points:
        metric = describe_metric(point.metric)
        if metric.higher_is_better is not None:
            error = 1 - point.value if metric.higher_is_better else point.value
            logs.append(math.log10(error + training["floor"]))
            weights.append(weight if metric.kind == "squared_error" else 1 - weight)
    if not logs:
        return math.nan
    return float(np.average(logs, weights=weights if any(weights) else None))


def select(system: System, config: Config, folder: RunFolder) -> Any:
    """The system's link: the best of its candidates, each trained first if it is learned."""
    if not system.learned and len(system.candidates) == 1:
        return system.build(config)
    path = folder.path / f"{system.name}.pt"
    if system.name in folder.choices:
        link = system.build(config, folder.candidate(system.name))
        if system.learned:
            checkpoints.restore(link, checkpoints.read(path)["state_dict"], str(path))
        return link
    indices = range(len(system.candidates))
    hidden = system.learned or not config["progress"]
    scores: list[float] = []
    best = 0
    for index in tqdm(indices, f"tuning {system.name}", leave=False, disable=hidden):
        link = system.build(config, index)
        if system.learned:
            _train(link, system, index, config, folder)
        scores.append(objective(link, config))
        if index == 0 or scores[index] < scores[best] or math.isnan(scores[best]):
            best, kept = index, link
    if system.learned:
        checkpoints.save(
            path,
            kept,
            system.describe(config, best),
            experiment=config["name"],
            system=system.name,
            own=merge(system.own, system.candidates[best]),
            signal=config["signal"],
            command=folder.record["command"],
        )
    settings = dict(leaves(system.candidates[best]))
    folder.choose(system.name, {"candidate": best, "settings": settings, "objectives": scores})
    return kept


def _train(link: Any, system: System, index: int, config: Config, folder: RunFolder) -> None:
    from torchicc.experiments.training import fit  # Lightning takes seconds to import

    label = f"training {system.name}, start {index + 1} of {len(system.candidates)}"
    board = folder.path / "tensorboard" / system.name / f"start_{index + 1}"
    if config["backend"] == "kernel":
        configure(link, backend="auto")
    snapshot = folder.snapshots / f"{system.name}_{index}.ckpt"
    fit(link, config, label, snapshot, board, system.losses)
    configure(link, backend=config["backend"])
