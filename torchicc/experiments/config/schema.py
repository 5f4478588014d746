"""Checking a run's configuration."""

import logging
import re
from fractions import Fraction
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchicc._core.checks import check_count, check_number, check_numbers, check_option, whole
from torchicc.execution import BACKENDS
from torchicc.experiments.config.overrides import given
from torchicc.experiments.config.tree import Config
from torchicc.experiments.runtime.process import device_fault
from torchicc.experiments.settings import CONF
from torchicc.limits import TooLargeError
from torchicc.results.verdict import check_targets
from torchicc.simulation.engine import SAMPLINGS, check_levels

log = logging.getLogger("torchicc.experiments")


AUTO = "auto"
MOST_POINTS = 10_000
_COUNTS = {  # the least and the most of each
    "trainer.max_steps": (0, 10**9),
    "trainer.accumulate_grad_batches": (1, 2**16),
    "training.batch_size": (1, 2**30),
    "training.snr_bins": (1, 4096),
    "training.log_every": (1, None),
    "training.save_every": (1, None),
    "training.validation_blocks": (1, None),
    "training.validation_points": (1, MOST_POINTS),
    "training.validations": (1, 1000),
    "training.search_steps": (0, 10_000),
    "evaluation.min_errors": (1, None),
    "evaluation.min_blocks": (1, None),
    "evaluation.max_blocks": (1, None),
    "evaluation.batch_size": (1, None),
}
_PRECISIONS = {"32": "single", "32-true": "single", "64": "double", "64-true": "double"}
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*"


def resolve(cfg: DictConfig) -> Config:
    """`cfg` as plain values, with the settings of the run itself checked."""
    plain: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    for section in ("training", "evaluation", "trainer", "link", "systems", "channel", "signal"):
        if not isinstance(plain.get(section), dict):
            raise ValueError(f"{section} must hold keys, got {plain.get(section)!r:.60}")
    if "precision=single" in given(cfg) and with_precision(plain)["precision"] == "double":
        raise ValueError("trainer.precision contradicts precision=single; give precision alone")
    config = with_later_keys(plain) | _names(plain)
    training, evaluation = config["training"], config["evaluation"]
    defaults: Any = OmegaConf.load(CONF / "config.yaml")
    config |= {k: defaults[k] for k in defaults if k not in (*config, "defaults", "hydra")}
    for section in ("training", "evaluation"):
        for key in config[section]:
            check_option(f"a key of {section}", key, list(defaults[section]))
    _check_counts(config)
    check_option("backend", config["backend"], BACKENDS)
    for key in ("compile", "checkpointing", "progress"):
        if not isinstance(config[key], bool):
            raise TypeError(f"{key} must be true or false, got {config[key]!r}")
    check_number("training.learning_rate", training["learning_rate"], 0.0)
    check_number("training.floor", training["floor"], 1e-30)
    check_option("evaluation.sampling", evaluation["sampling"], SAMPLINGS)
    check_levels(evaluation["stop_below"])
    evaluation["device"] = _device(evaluation["device"])
    for section in ("training", "evaluation"):
        _warn_of_base_60(f"{section}.snr_db", config[section]["snr_db"], given(cfg))
    if evaluation["snr_db"] != AUTO:
        evaluation["snr_db"] = snr_points("evaluation.snr_db", evaluation["snr_db"])
    if training["snr_db"] != AUTO:
        training["snr_db"] = _ends("training.snr_db", training["snr_db"])
    config["targets"] = _targets(config["targets"])
    if training["function_weight"] != AUTO:
        check_number("training.function_weight", training["function_weight"], 0.0, 1.0)
    elif not is_aimed(config):
        training["function_weight"] = 0.5
    return config


def _names(config: Config) -> Config:
    """The name, the title and the systems' names as text, which plots and checkpoints need."""
    if config.get("name") is None:
        raise ValueError("the experiment has no name; add one to its file, as in name: mine")
    title = config.get("title")
    return {
        "name": str(config["name"]),
        "title": "" if title is None else str(title),
        "systems": {str(name): entry for name, entry in config["systems"].items()},
    }


def is_aimed(config: Config) -> bool:
    """Whether tuning and training seek the least SNR at which the targets are met."""
    free = config["training"]["snr_db"] == config["training"]["function_weight"] == AUTO
    return free and bool(config["targets"])


def _ends(name: str, value: Any) -> list[float]:
    ends = snr_points(name, value)
    if (len(ends) > 2 and not isinstance(value, str)) or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be one SNR or [low, high], got {ends!r:.60}")
    return [ends[0], ends[-1]]


def _targets(targets: Any) -> dict[str, float]:
    if not isinstance(targets, dict | None):
        raise ValueError(f"targets must be null or like {{ber: 1e-3}}, got {targets!r:.60}")
    return check_targets({key: v for key, v in (targets or {}).items() if v is not None})


def with_later_keys(config: Config) -> Config:
    """`config` with the keys that the first release lacked, at their defaults."""
    defaults: Any = OmegaConf.to_container(OmegaConf.load(CONF / "config.yaml"))
    filled = {name: defaults[name] | config[name] for name in ("training", "evaluation")}
    return with_precision(config | filled | {"targets": config.get("targets")})


def with_precision(config: Config) -> Config:
    """`config` with `precision`, which takes the place of Lightning's `trainer.precision`."""
    trainer = dict(config["trainer"])
    asked = trainer.pop("precision", None)
    precision = check_option("precision", config.get("precision", "single"), ("single", "double"))
    if asked is not None:
        if str(asked) not in _PRECISIONS:
            raise ValueError(
                f"trainer.precision={asked} is not supported, since complex tensors have no such "
                "form; use precision=single or precision=double"
            )
        if precision == "double" != _PRECISIONS[str(asked)]:
            raise ValueError("trainer.precision contradicts precision=double; give precision alone")
        precision = _PRECISIONS[str(asked)]
    return config | {"trainer": trainer, "precision": precision}


def snr_points(name: str, value: Any) -> list[float]:
    """The SNRs of a number, of a range `first:last` or `first:step:last`, or of a list of those."""
    entries = value if isinstance(value, list) else [value]
    points = [x for e in entries for x in (_range(name, e) if isinstance(e, str) else [e])]
    if len(points) > MOST_POINTS:
        raise TooLargeError(f"{name} must have at most {MOST_POINTS} points, got {len(points)}")
    return check_numbers(name, points)


def _range(name: str, text: str) -> list[float]:
    match = re.fullmatch(f"{_NUMBER}:(?:{_NUMBER}:)?{_NUMBER}", text)
    if match is None:
        raise TypeError(f"{name} must be a number, a list, first:step:last or auto, got {text!r}")
    first, step, last = (Fraction(part or 1) for part in match.groups())
    count = (last - first) // step + 1 if step else 0
    if count < 1:
        raise ValueError(f"{name}={text} is empty; a range is first:step:last")
    if count > MOST_POINTS:
        raise TooLargeError(f"{name} must have at most {MOST_POINTS} points, got {count}")
    if count == 1 and first != last:
        log.warning("%s=%s has only one point; a range is first:step:last", name, text)
    return [float(first + index * step) for index in range(count)]


def _warn_of_base_60(name: str, value: Any, overrides: list[str]) -> None:
    """In a file, YAML takes an unquoted 2:16 for the number 136."""
    if any(word.lstrip("+").startswith(f"{name}=") for word in overrides):
        return
    hint = "YAML reads a range such as 4:2:16 as one number in base 60, so put it in quotes"
    for entry in value if isinstance(value, list) else [value]:
        if isinstance(entry, int | float) and abs(entry) >= 3600:
            raise ValueError(f"{name} holds {entry} dB; {hint}")
    only = value[0] if isinstance(value, list) and len(value) == 1 else value
    if isinstance(only, int) and abs(only) >= 60:
        log.warning("%s is %s dB; if that was a range: %s", name, only, hint)


def _check_counts(config: Config) -> None:
    """Check the counts, and turn one such as 1e6 into an integer."""
    config["seed"] = check_count("seed", whole(config["seed"]), 0)
    config["threads"] = whole(config["threads"])
    for name, (least, most) in _COUNTS.items():
        section, key = name.split(".")
        if key in config[section] or key != "accumulate_grad_batches":
            config[section][key] = check_count(name, whole(config[section].get(key)), least, most)
    if (blocks := whole(config["evaluation"]["verdict_blocks"])) is not None:
        config["evaluation"]["verdict_blocks"] = check_count("evaluation.verdict_blocks", blocks)


def _device(name: Any) -> Any:
    device = re.sub("^gpu", "cuda", name) if isinstance(name, str) else name
    if device != "cpu" and (fault := device_fault(device)):
        raise ValueError(f"evaluation.device={name} cannot run a link ({fault}); use cpu")
    return device
