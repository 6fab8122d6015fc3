"""How a field of the settings becomes a keyword of our functions and a flag of our commands."""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, fields, replace
from functools import cache
from types import NoneType
from typing import Any, Literal, TypeVar, get_args, get_origin

from ngdag_jax.core.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """The metadata of an `Annotated` field. `options_of` adds its name, type and default."""

    panel: str  # of the command's help
    metavar: str | None  # None for a switch, or to list the choices
    help: str
    least: int = 0  # of a whole number
    most: float | None = None  # of a whole number; any other number must stay below it
    choices: Collection[str] = ()  # by default, those of a `Literal` type
    is_factor: bool = False  # a study can cross its levels
    name: str = ""
    type: Any = None
    default: Any = None

    @property
    def plain_type(self) -> Any:
        """The type, without the None that stands for "not given"."""
        parts = get_args(self.type)
        return parts[0] if parts[1:] == (NoneType,) else self.type


class _UnknownKeywordError(InputError, TypeError):
    pass


def options_of(*kinds: type) -> tuple[Option, ...]:
    return sum(map(_options, kinds), ())


@cache
def _options(kind: type) -> tuple[Option, ...]:
    found = []
    for field in fields(kind):
        annotation, option = get_args(field.type)
        option = replace(option, name=field.name, type=annotation, default=field.default)
        if not option.choices and get_origin(option.plain_type) is Literal:
            option = replace(option, choices=get_args(option.plain_type))
        found.append(option)
    return tuple(found)


def from_keywords(function: Callable[..., Any], keywords: dict[str, Any], *kinds: type) -> Any:
    """One object of each kind of settings, from the `**options` of a function."""
    known = [option.name for option in options_of(*kinds)]
    if unknown := [name for name in keywords if name not in known]:
        close = difflib.get_close_matches(
            unknown[0], [*known, *inspect.signature(function).parameters], 1
        )
        remedy = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
        raise _UnknownKeywordError(f"{function.__name__} has no keyword {unknown[0]!r}. {remedy}")
    return tuple(
        kind(**{o.name: keywords[o.name] for o in options_of(kind) if o.name in keywords})
        for kind in kinds
    )


def with_keywords(*kinds: type) -> Callable[[Function], Function]:
    """Spell out `**options` in the signature and in the docstring."""

    def decorate(function: Function) -> Function:
        options = options_of(*kinds)
        entries = (
            textwrap.fill(
                f"{o.name}: {o.help}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8
            )
            for o in options
        )
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("    **options", "\n".join(entries))
        return with_parameters(function, ((o.name, o.type, o.default) for o in options))

    return decorate


def with_parameters(function: Function, added: Iterable[tuple[str, Any, Any]]) -> Function:
    """Spell out `**options` by names, types and defaults, ahead of the other keywords."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    own = list(signature.parameters.values())[:-1]
    new = [inspect.Parameter(name, keyword, default=x, annotation=kind) for name, kind, x in added]
    parameters = sorted([*new, *own], key=lambda parameter: parameter.kind)
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function
