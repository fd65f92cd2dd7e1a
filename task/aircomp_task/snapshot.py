"""Saves and restores the state that a custom part keeps between calls.

A part can keep state in its closures, default arguments, classes and global variables, and in any object that those
hold. A `Snapshot` follows these references within the user's code, and leaves libraries alone.
"""

import inspect
import sys
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Callable, Iterable, MutableMapping
from functools import partial
from numbers import Number
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Self

from torch import nn

from .contents import contents_restorer, generator_restorer
from .own_code import OwnCode, is_special, names_in

_ABSENT = object()
_CONSTANTS = (Number, str, bytes, type(None))


class Snapshot:
    """The state that is reachable from some objects. As a context manager, it restores that state on exit.

    Variables, attributes, items, arrays, tensors and random generators are restored. Items added to a list, a set or a
    dict outside any torch module are kept, because such a container is usually the user's log.

    After the exit, ``changed`` names the numbers that were restored, and ``grown`` the containers that kept new items.
    """

    def __init__(self, part: Callable[..., Any], *, generators_only: bool = False) -> None:
        self.changed: list[str] = []
        self.grown: list[str] = []
        self._own = OwnCode(part)
        self._generators_only = generators_only
        self._seen: dict[int, object] = {}
        self._seen_variables: set[tuple[int, str]] = set()
        self._waiting: deque[tuple[str, object, bool]] = deque()
        self._restorers: list[Callable[[], object]] = []
        self.add(part)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for restore in self._restorers:
            restore()

    def __contains__(self, value: object) -> bool:
        return id(value) in self._seen

    def add(self, root: object) -> None:
        """Also save the present state of everything that is reachable from ``root``."""
        self._follow("", root)
        while self._waiting:
            self._visit(*self._waiting.popleft())

    def _follow(self, name: str, value: object, in_model: bool = False) -> None:
        if not issubclass(type(value), _CONSTANTS) and value not in self:
            self._seen[id(value)] = value
            self._waiting.append((name, value, in_model))

    def _keep(self, restore: Callable[[], object]) -> None:
        if not self._generators_only:
            self._restorers.append(restore)

    def _visit(self, name: str, value: Any, in_model: bool) -> None:
        if restore := generator_restorer(value):
            self._restorers.append(restore)
        elif isinstance(value, FunctionType) and self._own.has_function(value):
            self._visit_function(value, in_model)
        elif isinstance(value, type):
            self._visit_class(value)
        elif isinstance(value, dict):
            is_tally = isinstance(value, Counter) or getattr(value, "default_factory", None) in (int, float)
            self._visit_dict(value, lambda key: f"{name}[{key!r}]", None if is_tally else name, in_model)
        elif isinstance(value, list | deque | set | tuple):
            self._visit_collection(name, value, in_model)
        elif not self._generators_only and (restore := contents_restorer(value)):
            self._restorers.append(restore)
        for inner in _wrapped_by(value):
            self._follow(name, inner, in_model)
        if isinstance(value, nn.Module | SimpleNamespace | Namespace) or self._own.has_class(type(value)):
            self._visit_object(value, in_model or isinstance(value, nn.Module))

    def _visit_function(self, function: FunctionType, in_model: bool) -> None:
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            self._watch(name, cell, "cell_contents", in_model)
        for name, parameter in inspect.signature(function, follow_wrapped=False).parameters.items():
            self._follow(name, parameter.default)
        self._visit_attributes(function, function.__name__, in_model)
        variables, names = names_in(function.__code__)
        # The code may reach a variable of another module as `module.name`, or import it where it needs it.
        namespaces = [function.__globals__]
        for namespace in namespaces:
            for name in names:
                if name in variables or namespace is not function.__globals__:
                    self._watch_global(namespace, name)
                found = namespace.get(name, sys.modules.get(name))
                is_own_module = isinstance(found, ModuleType) and self._own.has_module(found)
                if is_own_module and not any(vars(found) is known for known in namespaces):
                    namespaces.append(vars(found))

    def _visit_class(self, kind: type) -> None:
        if not self._own.has_class(kind):
            return
        for base in kind.__bases__:
            self._follow("", base)
        before = dict(vars(kind))
        for key, value in before.items():
            if not is_special(key) or callable(value):
                self._follow(f"{kind.__name__}.{key}", value)

        def restore() -> None:
            for key in sorted(vars(kind).keys() | before.keys()):
                old = before.get(key, _ABSENT)
                if not is_special(key) and self._differs(f"{kind.__name__}.{key}", old, vars(kind).get(key, _ABSENT)):
                    _put_attribute(kind, key, old)

        self._keep(restore)

    def _visit_object(self, value: object, in_model: bool) -> None:
        self._follow("", type(value))
        self._visit_attributes(value, type(value).__name__, in_model)
        for key in getattr(type(value), "__slots__", ()):
            self._watch(f"{type(value).__name__}.{key}", value, key, in_model)

    def _visit_attributes(self, owner: object, name: str, in_model: bool) -> None:
        if isinstance(attributes := getattr(owner, "__dict__", None), dict):
            self._visit_dict(attributes, lambda key: f"{name}.{key}", None, in_model)

    def _visit_dict(
        self, items: dict[Any, Any], name_of: Callable[[Any], str], log: str | None, in_model: bool
    ) -> None:
        """Save a dict's items. The dict keeps its new keys if ``log`` gives it a name and it is not part of a model."""
        before = dict(items)
        for key, value in before.items():
            self._follow(name_of(key), value, in_model)

        def restore() -> None:
            added = {key: value for key, value in items.items() if key not in before}
            differing = [self._differs(name_of(key), old, items.get(key, _ABSENT)) for key, old in before.items()]
            if added and log is not None and not in_model:
                self.grown.append(log)
                before.update(added)
            else:
                differing += [self._differs(name_of(key), _ABSENT, new) for key, new in added.items()]
            if any(differing):
                _refill(items, before)

        self._keep(restore)

    def _visit_collection(self, name: str, items: Any, in_model: bool) -> None:
        before = list(items)
        for index, item in enumerate(before):
            if not issubclass(type(item), _CONSTANTS):
                self._follow(f"{name}[{index}]", item, in_model)

        def restore() -> None:
            if isinstance(items, set):
                intact = items.issuperset(before)
            else:
                pairs = enumerate(zip(before, items, strict=False))
                differing = [self._differs(f"{name}[{index}]", old, new) for index, (old, new) in pairs]
                intact = len(items) >= len(before) and not any(differing)
            if not intact or (in_model and len(items) > len(before)):
                items.clear()
                (items.update if isinstance(items, set) else items.extend)(before)
            elif len(items) > len(before):
                self.grown.append(name)

        if not isinstance(items, tuple):
            self._keep(restore)

    def _watch(self, name: str, owner: object, key: str, in_model: bool) -> None:
        self._watch_variable(name, owner, key, partial(_get_attribute, owner, key), _put_attribute, in_model)

    def _watch_global(self, namespace: dict[str, Any], key: str) -> None:
        self._watch_variable(key, namespace, key, partial(namespace.get, key, _ABSENT), _put_item, in_model=False)

    def _watch_variable(
        self, name: str, owner: Any, key: str, get: Callable[[], Any], put: Callable[..., None], in_model: bool
    ) -> None:
        if (id(owner), key) in self._seen_variables:
            return
        self._seen_variables.add((id(owner), key))
        self._follow(name, old := get(), in_model)

        def restore() -> None:
            if self._differs(name, old, get()):
                put(owner, key, old)

        self._keep(restore)

    def _differs(self, name: str, old: object, new: object) -> bool:
        """Whether ``old`` must be restored. A submodule that an import has added is kept."""
        if new is old or isinstance(new, ModuleType):
            return False
        is_number = isinstance(new, Number) and not isinstance(new, bool)
        if is_number and (old is _ABSENT or (isinstance(old, Number) and new != old)):
            self.changed.append(name)
        return True


def _wrapped_by(value: Any) -> Iterable[object]:
    if isinstance(value, partial):
        return value.func, *value.args, *value.keywords.values()
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, BuiltinMethodType):
        return [value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return value.fget, value.fset
    if callable(value) and not isinstance(value, type | nn.Module):
        return [inspect.getattr_static(value, "__wrapped__", None)]
    return []


def _refill(items: dict[Any, Any], content: dict[Any, Any]) -> None:
    items.clear()
    for key, value in content.items():  # a Counter's `update` would add
        items[key] = value


def _get_attribute(owner: object, key: str) -> object:
    try:
        return getattr(owner, key)
    except (AttributeError, ValueError):  # an empty cell raises the latter
        return _ABSENT


def _put_attribute(owner: object, key: str, value: object) -> None:
    if value is _ABSENT:
        delattr(owner, key)
    else:
        setattr(owner, key, value)


def _put_item(owner: MutableMapping[str, object], key: str, value: object) -> None:
    if value is _ABSENT:
        del owner[key]
    else:
        owner[key] = value
