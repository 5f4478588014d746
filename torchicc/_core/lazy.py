"""A package's names, imported at their first use, so that `--help` need not wait for PyTorch."""

import importlib
import importlib.util
import pkgutil
import sys
from collections.abc import Mapping


def attribute(package: str, name: str, homes: Mapping[str, str]) -> object:
    """`package.name`, which is one of its modules or has a `module:name` in `homes`."""
    if name in homes:
        value = pkgutil.resolve_name(homes[name])
        setattr(sys.modules[package], name, value)
        return value
    module = f"{package}.{name}"
    if name.isidentifier() and not name.startswith("__") and importlib.util.find_spec(module):
        return importlib.import_module(module)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
