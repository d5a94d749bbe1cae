"""One file per paper. Each lists its methods in `METHODS`, and configs name them by their tags."""

import importlib
import pkgutil

from jiqa.methods.method import Method


def all_methods() -> dict[str, type[Method]]:
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    methods = (method for module in modules for method in vars(module).get("METHODS", ()))
    return {method.__struct_config__.tag: method for method in methods}
