import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchicc"
STAGES = ["modulation", "channels", "algebra", "lattices", "detection", "aircomp", "coding"]
STAGES += ["hardware"]
# A package may import from its own layer and from lower ones. Layer 0 is the top-level modules.
LAYERS = {"_core": 0, "_io": 0, "kernels": 1, **dict.fromkeys(STAGES, 2), "links": 3}
LAYERS |= {"results": 4, "simulation": 5, "experiments": 6}
OWNERS = {"lightning": "experiments", "hydra": "experiments", "omegaconf": "experiments"}
OWNERS |= {"numba": "kernels", "llvmlite": "kernels"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_package_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.slow
@pytest.mark.parametrize("owner", ["", *LAYERS])
def test_imports_point_one_way(owner):
    for path in (PACKAGE / owner).glob("**/*.py" if owner else "*.py"):
        if path == PACKAGE / "__init__.py":  # the front door, which may name any layer's work
            continue
        for root, *rest in imports(path):
            assert OWNERS.get(root, owner) == owner, f"{path} imports {root}"
            if root == "torchicc" and rest:
                assert LAYERS.get(rest[0], 0) <= LAYERS.get(owner, 0), f"{path} imports {rest[0]}"


@pytest.mark.slow
def test_importing_is_light_and_changes_no_global_state():
    packages = [
        ".".join(p.relative_to(PACKAGE.parent).parts[:-1]) for p in PACKAGE.glob("**/__init__.py")
    ]
    light = [name for name in packages if "experiments" not in name]
    script = f"""
import sys, numpy, torch
def state():
    return (torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(),
            torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled())
before, loaded = state(), set(sys.modules)
import {", ".join(light)}
assert state() == before
new = {{name.split(".")[0] for name in set(sys.modules) - loaded}}
assert new - sys.stdlib_module_names <= {{"torchicc", "torch", "numpy"}}, new
"""
    subprocess.run([sys.executable, "-c", script], check=True)
