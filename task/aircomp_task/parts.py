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

# What each kind of part is offered. It gets, by keyword, those that its signature names.
SUPPLIED = {
    "model": ("shape", "classes"),
    "dataset": ("data_dir",),
    "split": ("labels", "devices", "rng"),
}

Choice = str | Callable[..., Any]


@dataclass(frozen=True)
class Part:
    """A callable of one of the kinds in `SUPPLIED`, and the name by which errors call it."""

    kind: str
    name: str
    function: Callable[..., Any]
    built_in: bool = False

    @contextmanager
    def isolated(self, seed: int, threads: int = 0) -> Iterator[None]:
        """Within this, the global generators follow from ``seed``, and torch has its standard settings.

        Generators that the part holds itself are put back afterwards. A built-in part here needs no torch.
        """
        with ExitStack() as stack:
            if not self.built_in:  # these load torch, whose generator would otherwise go unseeded
                from .snapshot import Snapshot
                from .torch_defaults import standard_torch

                stack.enter_context(standard_torch(threads))
                stack.enter_context(Snapshot(self.function, generators_only=True))
            stack.enter_context(seeded(seed))
            yield

    def call(self, **supplied: object) -> Any:
        """Call it with those of ``supplied`` that it names. An exception inside it passes through.

        Through ``**kwargs`` it gets only what it fails without, since it may hand them to a stranger's function.
        """
        arguments = _named_by(self.function, supplied)
        try:
            _signature(self.function).bind(**arguments)
        except TypeError as error:
            offered = ", ".join(SUPPLIED[self.kind])
            raise self.error(f"cannot be called ({error}); it is offered {offered}, by keyword") from None
        while True:
            try:
                return self.function(**arguments)
            except (TypeError, KeyError) as error:
                lacking = {name: supplied[name] for name in _missed_in(error) & supplied.keys() - arguments.keys()}
                if not (lacking and _takes_any_keyword(self.function)):
                    raise
            arguments |= lacking

    def error(self, problem: str) -> DataError:
        """An error that begins with the part's kind and name."""
        return DataError(f"{self.kind} {self.name} {problem}")


def choose(kind: str, choice: Choice, table: Mapping[str, Callable[..., Any]], **options: object) -> Part:
    """The user's callable, or the built-in one of that name with those of ``options`` that are its own."""
    if callable(choice):
        return Part(kind, _name_of(choice), choice)
    if not isinstance(choice, str) or choice not in table:
        given = repr(choice) if isinstance(choice, str) else describe(choice)
        raise DataError(f"{kind} must be one of {', '.join(table)} or a callable, not {given}")
    own = _named_by(table[choice], options)
    return Part(kind, choice, partial(table[choice], **own) if own else table[choice], built_in=True)


def describe(value: object) -> str:
    """What a part returned, in a few words."""
    return "None" if value is None else f"an object of type {type(value).__name__}"


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # written in C, or a partial with a keyword that it does not take, which the call will name
        return inspect.Signature()


def _takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _signature(function).parameters.values())


def _missed_in(error: TypeError | KeyError) -> set[str]:
    """The names that a call or a look-up has missed. Python's messages quote them."""
    is_missing = isinstance(error, KeyError) or "missing" in str(error)
    return set(re.findall(r"'(\w+)'", str(error))) if is_missing else set()


def _named_by(function: Callable[..., Any], offered: Mapping[str, object]) -> dict[str, object]:
    """What a `functools.partial` has set already is left as it is."""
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
