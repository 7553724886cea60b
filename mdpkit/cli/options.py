"""Groups of flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as flags, and hand the command the filled dataclass."""
    own = inspect.signature(command, eval_str=True).parameters
    groups = {
        name: inspect.signature(parameter.annotation, eval_str=True).parameters
        for name, parameter in own.items()
        if hasattr(parameter.annotation, "__dataclass_fields__")
    }

    @functools.wraps(command)
    def call(**given: Any) -> None:
        filled = {name: own[name].annotation(**{key: given.pop(key) for key in keys}) for name, keys in groups.items()}
        command(**filled, **given)

    flat = [flag for name, parameter in own.items() for flag in groups.get(name, {name: parameter}).values()]
    call.__signature__ = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flat])  # type: ignore[attr-defined]
    call.__annotations__ = {flag.name: flag.annotation for flag in flat}
    return call
