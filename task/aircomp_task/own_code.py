"""Distinguishes the user's code from the libraries that it calls, and finds the names that this code uses."""

import dis
import sys
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

_NEVER_OWN = sys.stdlib_module_names | {"torch", "torchvision", "numpy"}
_THIS_PROJECT = {"aircomp_phy", "aircomp_task", "aircomp_client", "aircomp_server", "aircomp_lab"}
_LIBRARY_FOLDERS = ("site-packages", "dist-packages")


class OwnCode:
    """The user's code: the package that defines ``part``, a notebook's cells, and all modules not installed."""

    def __init__(self, part: Callable[..., Any]) -> None:
        while isinstance(part, partial):
            part = part.func
        self._package = _package_of(getattr(part, "__module__", None))

    def has_function(self, function: FunctionType) -> bool:
        return self._has(function.__globals__)

    def has_module(self, module: ModuleType) -> bool:
        return self._has(vars(module))

    def has_class(self, kind: type) -> bool:
        module = sys.modules.get(kind.__module__)
        return self.has_module(module) if module else self._has({"__name__": kind.__module__})

    def _has(self, namespace: Mapping[str, Any]) -> bool:
        package, file = _package_of(namespace.get("__name__")), str(namespace.get("__file__"))
        if package in _NEVER_OWN or package in _THIS_PROJECT:
            return False
        return package == self._package or not any(folder in file for folder in _LIBRARY_FOLDERS)


@lru_cache(maxsize=1024)
def names_in(code: CodeType) -> tuple[frozenset[str], tuple[str, ...]]:
    """Return the global variables that ``code`` uses, and all names in it: globals, attributes and imports."""
    variables = {step.argval for step in dis.get_instructions(code) if step.opname.endswith(("_GLOBAL", "_NAME"))}
    names = {name for name in code.co_names if not is_special(name)}
    for inner_variables, inner_names in (names_in(each) for each in code.co_consts if isinstance(each, CodeType)):
        variables |= inner_variables
        names.update(inner_names)
    return frozenset(variables), tuple(sorted(names))


def is_special(name: str) -> bool:
    """Whether ``name`` is one of Python's special names, such as ``__doc__``."""
    return name.startswith("__") and name.endswith("__")


def _package_of(module: object) -> str:
    return str(module).partition(".")[0]
