"""Redraw figures of the manual: `python docs/redraw.py NAME...`. With no name, list them."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TRAIN = "train/unrolled_gabp.py experiment="
EVALUATE = "evaluate/curves.py experiment="

# For each figure, the file that it is, and the commands that write that file into their folder.
FIGURES = {
    "coded_bler": ("bler.png", TRAIN + "coded"),
    "compute_forward_throughput": ("throughput.png", EVALUATE + "compute_forward"),
    "detectors": ("detectors.png", "benchmarks/detectors.py --only inference --out ."),
    "digital_demodulators": ("bler.png", EVALUATE + "digital_aircomp"),
    "digital_mse": ("mse.png", EVALUATE + "digital_aircomp_mse"),
    "digital_phase": ("bler.png", EVALUATE + "digital_aircomp_phase"),
    "digital_scale": ("users.png", "examples/aircomp_users.py --plot users.png"),
    "dirty_paper_ber": ("ber.png", TRAIN + "dirty_paper"),
    "dirty_paper_mse": ("mse.png", TRAIN + "dirty_paper"),
    "function_map": ("learned_map.png", TRAIN + "functions"),
    "function_nmse": ("nmse.png", TRAIN + "functions"),
    "mimo_ber": (
        "ber.png",
        EVALUATE + "mimo 'checkpoint=[pretrained:mimo,pretrained:mimo_ep]' "
        "systems.gabp_fixed.refine=false",
    ),
    "multicast_bler": ("bler.png", EVALUATE + "multicast"),
    "multicast_receivers": ("all.png", "examples/multicast_receivers.py --plot all.png"),
    "pilots_ber": ("ber.png", TRAIN + "pilots"),
    "pilots_mse": ("mse.png", TRAIN + "pilots"),
    "tensorboard": ("board.png", TRAIN + "dirty_paper", "docs/screenshot.py tensorboard board.png"),
    "tracking_ber": ("ber.png", TRAIN + "tracking"),
    "users_out_of_step": ("step.png", "examples/users_out_of_step.py --plot step.png"),
}

# For each folder of scripts, the arguments that every run gets, and those that --short adds.
ARGUMENTS = dict.fromkeys(
    ("train", "evaluate"),
    (
        "hydra.run.dir=.",
        "trainer.max_steps=2 training.validation_blocks=16 training.search_steps=1 "
        "evaluation.min_blocks=1 evaluation.max_blocks=32 evaluation.verdict_blocks=32",
    ),
) | {"examples": ("", "--short"), "benchmarks": ("", "--quick --sizes 5x2"), "docs": ("", "")}


def words(command: str, short: bool) -> list[str]:
    """The script's full path, and all its arguments."""
    script, *own = shlex.split(command)
    always, rough = ARGUMENTS[script.partition("/")[0]]
    return [str(ROOT / script), *own, *always.split(), *(rough.split() if short else [])]


def redraw(names: list[str], short: bool) -> None:
    """Run each command once. The runs are kept, so that the pages' tables can be checked."""
    scratch = Path(tempfile.mkdtemp(prefix="torchicc-figures-"))
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    folders: dict[str, Path] = {}
    for name in names:
        file, *commands = FIGURES[name]
        folder = folders.get(commands[0], scratch / name)
        folder.mkdir(exist_ok=True)
        for command in (command for command in commands if command not in folders):
            print(f"{name}: python {command}", flush=True)
            call = [sys.executable, *words(command, short)]
            if subprocess.run(call, cwd=folder, env=os.environ | {"PYTHONPATH": paths}).returncode:
                sys.exit(f"{name} was not redrawn, since its command failed in {folder}")
            folders[command] = folder
        image = (scratch if short else ROOT / "docs/figures") / f"{name}.png"
        shutil.copyfile(folder / file, image)
        print(f"Wrote {image}, from the run in {folder}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="as in docs/figures/NAME.png")
    parser.add_argument("--short", action="store_true", help="a rough one, in a scratch folder")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in FIGURES]:
        parser.error(f"no figure is named {unknown[0]}; choose from {', '.join(FIGURES)}")
    if given.names:
        redraw(given.names, given.short)
    else:
        for name, (_, *commands) in FIGURES.items():
            print(f"{name:<28}" + "; ".join(f"python {command}" for command in commands))
