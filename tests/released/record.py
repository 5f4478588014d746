"""Print what a release promises: names, arguments, commands, config keys and documented imports.

Run it at a release's commit, and tests/test_released.py holds later code to the result:

    PYTHONPATH=. python tests/released/record.py > tests/released/COMMIT.json
"""

import ast
import contextlib
import functools
import importlib
import inspect
import io
import json
import pkgutil
import re
import tomllib
from pathlib import Path

from omegaconf import OmegaConf
from torch import nn

import torchicc
from torchicc.experiments import compose

ROOT = Path(torchicc.__file__).parents[1]


def is_plain(value):
    if type(value) in (tuple, list):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def arguments(function, bound=False):
    """The signature without annotations. A default that is no plain value is `...`."""
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or is_plain(p.default) else ...,
        )
        for p in list(inspect.signature(function).parameters.values())[bound:]
    ]
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def members(cls):
    """The public methods, properties and fields that a class has from this package."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchicc")]
    names = {name for base in ours for name in vars(base) if name[0] != "_"}
    for name in sorted(names | getattr(cls, "__dataclass_fields__", {}).keys()):
        member = getattr(cls, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            static = isinstance(inspect.getattr_static(cls, name), staticmethod | classmethod)
            yield name, arguments(member, bound=not static)
        else:
            yield name, "value"
    if hasattr(cls, "_fields"):  # programs unpack these, so even one more field breaks them
        yield "_fields", " ".join(cls._fields)


def names(modules):
    """Each name in the `__all__` of `modules`, and each member of the classes among them."""
    found = {}
    for module in map(importlib.import_module, modules):
        for name in module.__all__:
            item, key = getattr(module, name), f"{module.__name__}:{name}"
            if inspect.isclass(item):
                built = inspect.isfunction(item.__init__) and not hasattr(item, "_fields")
                if item.__init__ is nn.Module.__init__:  # whose *args and **kwargs must be empty
                    found[key] = "()"
                elif not getattr(item, "_is_protocol", False):
                    found[key] = arguments(item.__init__ if built else item.__new__, bound=True)
                found |= {f"{key}.{member}": text for member, text in members(item)}
            found.setdefault(key, arguments(item) if inspect.isfunction(item) else "value")
    return found


def homes(modules):
    """The module that defines each public class and function. A pickle names it by that path."""
    found = {}
    for module in map(importlib.import_module, modules):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item) or inspect.isfunction(item):
                found[f"{module.__name__}:{name}"] = f"{item.__module__}:{item.__name__}"
    return found


def public_modules():
    listed = [module.name for module in pkgutil.walk_packages(torchicc.__path__, "torchicc.")]
    return [m for m in ["torchicc", *listed] if hasattr(importlib.import_module(m), "__all__")]


def commands():
    """The options of each console command. Those of a Hydra command are its config keys."""
    found = {}
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["scripts"]
    for name, target in scripts.items():
        command, text = pkgutil.resolve_name(target), io.StringIO()
        if name == "torchicc-compare":
            with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
                command(["--help"])
        found[name] = " ".join(sorted(set(re.findall(r"(?<=[ \[])--?[a-z]+", text.getvalue()))))
    for path in sorted([*ROOT.glob("train/*.py"), *ROOT.glob("evaluate/*.py")]):
        found[path.relative_to(ROOT).as_posix()] = ""
    return found


def keys(config, prefix=""):
    """Every dotted key that an override can name, with those of the inner nodes."""
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{key}.")


@functools.cache
@functools.cache
def config_keys(choice):
    """The keys under `experiment=NAME`, or those of its own group under another choice."""
    group = choice.partition("=")[0]
    config = OmegaConf.to_container(compose(choice))
    return set(keys(config if group == "experiment" else {group: config[group]}))


def configs():
    """The innermost keys of each choice. Those that all experiments have stand once."""
    paths = sorted(ROOT.glob("conf/*/*.yaml"))
    found = {c: config_keys(c) for c in (f"{path.parent.name}={path.stem}" for path in paths)}
    shared = set.intersection(*(own for c, own in found.items() if c.startswith("experiment=")))
    found = {"experiment=*": shared} | {
        choice: own - shared if choice.startswith("experiment=") else own
        for choice, own in found.items()
    }
    return {
        choice: " ".join(sorted(k for k in own if not any(o.startswith(f"{k}.") for o in own)))
        for choice, own in found.items()
    }


def imports():
    """The names that the README, the docs and the examples import from each module."""
    sources = [p.read_text("utf-8") for f in ("examples", "docs") for p in ROOT.glob(f"{f}/*.py")]
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        sources += re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    found = {}
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.ImportFrom):
            found.setdefault(node.module, set()).update(alias.name for alias in node.names)
        elif isinstance(node, ast.Import):
            for alias in node.names:
                found.setdefault(alias.name, set())
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "torchicc":
            found.setdefault("torchicc", set()).add(node.attr)
    return {m: " ".join(sorted(found[m])) for m in sorted(found) if m.split(".")[0] == "torchicc"}


if __name__ == "__main__":
    record = {
        "names": names(public_modules()),
        "homes": homes(public_modules()),
        "commands": commands(),
        "pretrained": sorted(path.stem for path in ROOT.glob("torchicc/**/*.pt")),
        "configs": configs(),
        "imports": imports(),
    }
    print(json.dumps(record, indent=1))
