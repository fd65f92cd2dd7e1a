"""How a data set, a model or a split is chosen, named and called. Each is a plain callable."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from .errors import DataError
from .seeding import seeded

# The keyword arguments available to each kind of part. A part gets only those that its signature names.
SUPPLIED = {
    "model": ("shape", "classes"),
    "dataset": ("data_dir",),
    "split": ("labels", "devices", "rng"),
}

Choice = str | Callable[..., Any]


@dataclass(frozen=True)
class Part:
    """A model, data set or split: its ``kind`` from `SUPPLIED`, its ``name`` in error messages, and its callable."""

    kind: str
    name: str
    function: Callable[..., Any]
    built_in: bool = False

    @contextmanager
    def isolated(self, seed: int, threads: int = 0) -> Iterator[None]:
        """Within this context, ``seed`` seeds the global random generators, and torch has its default settings.

        Generators that the part itself holds are restored afterwards. Built-in data sets and splits do not use torch,
        so it is not loaded for them.
        """
        with ExitStack() as stack:
            if not self.built_in:  # these imports load torch, whose generator would otherwise go unseeded
                from .snapshot import Snapshot
                from .torch_defaults import standard_torch

                stack.enter_context(standard_torch(threads))
                stack.enter_context(Snapshot(self.function, generators_only=True))
            stack.enter_context(seeded(seed))
            yield

    def call(self, **supplied: object) -> Any:
        """Call the part with the ``supplied`` arguments that its signature names. Its exceptions propagate.

        A part with ``**kwargs`` gets another argument only if it fails without it, since it may forward its keywords to
        a third-party function.
        """
        arguments = _named_by(self.function, supplied)
        try:
            _signature(self.function).bind(**arguments)
        except TypeError as error:
            offered = ", ".join(SUPPLIED[self.kind])
            raise self.error(f"cannot be called ({error}); the available keyword arguments are {offered}") from None
        while True:
            try:
                return self.function(**arguments)
            except (TypeError, KeyError) as error:
                lacking = {name: supplied[name] for name in _missed_in(error) & supplied.keys() - arguments.keys()}
                if not (lacking and _takes_any_keyword(self.function)):
                    raise
            arguments |= lacking

    def error(self, problem: str) -> DataError:
        """Return a `DataError` whose message is the part's kind and name, followed by ``problem``."""
        return DataError(f"{self.kind} {self.name} {problem}")


def choose(kind: str, choice: Choice, table: Mapping[str, Callable[..., Any]], **options: object) -> Part:
    """Return the `Part` for a custom callable, or for a built-in name with the ``options`` that it takes."""
    if callable(choice):
        return Part(kind, _name_of(choice), choice)
    if not isinstance(choice, str) or choice not in table:
        given = repr(choice) if isinstance(choice, str) else describe(choice)
        raise DataError(f"{kind} must be one of {', '.join(table)} or a callable, not {given}")
    own = _named_by(table[choice], options)
    return Part(kind, choice, partial(table[choice], **own) if own else table[choice], built_in=True)


def describe(value: object) -> str:
    """Describe the type of ``value`` for an error message."""
    return "None" if value is None else f"an object of type {type(value).__name__}"


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # a C function, or a partial with an unknown keyword, which the call will then report
        return inspect.Signature()


def _takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _signature(function).parameters.values())


def _missed_in(error: TypeError | KeyError) -> set[str]:
    """Return the names of the missing arguments or keys, which Python quotes in the error's message."""
    is_missing = isinstance(error, KeyError) or "missing" in str(error)
    return set(re.findall(r"'(\w+)'", str(error))) if is_missing else set()


def _named_by(function: Callable[..., Any], offered: Mapping[str, object]) -> dict[str, object]:
    """Return the ``offered`` arguments that ``function`` names, except those that a `functools.partial` has set."""
    taken = function.keywords if isinstance(function, partial) else {}
    return {
        name: offered[name]
        for name, parameter in _signature(function).parameters.items()
        if name in offered
        and name not in taken
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def _name_of(function: Callable[..., Any]) -> str:
    while isinstance(function, partial):
        function = function.func
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"
