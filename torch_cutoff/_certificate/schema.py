"""Checks of the values in a JSON file, so that whatever loads also works."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

Check: TypeAlias = Callable[[Any], bool]

LARGEST_COUNT = 2**53  # that a float still holds exactly


def require_fields(
    fields: Any, required: Mapping[str, Check], optional: Mapping[str, Check] | None = None
) -> None:
    checks = {**required, **(optional or {})}
    if not isinstance(fields, dict) or not required.keys() <= fields.keys() <= checks.keys():
        raise ValueError(f"expected the fields {list(checks)}, got {_brief(fields)}")
    for key, value in fields.items():
        if not checks[key](value):
            raise ValueError(f"{key} cannot be {_brief(value)}")


def is_any(value: Any) -> bool:
    """For a value that is checked elsewhere."""
    return True


def is_bool(value: Any) -> bool:
    return isinstance(value, bool)


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_name(value: Any) -> bool:
    return isinstance(value, str | int | float)


def whole(least: float = 0, most: float = LARGEST_COUNT) -> Check:
    return lambda value: type(value) is int and least <= value <= most


def number(least: float = -sys.float_info.max, most: float = sys.float_info.max) -> Check:
    return lambda value: type(value) in (int, float) and least <= value <= most


def one_of(*choices: Any) -> Check:
    return lambda value: any(type(value) is type(c) and value == c for c in choices)


def either(*checks: Check) -> Check:
    return lambda value: any(check(value) for check in checks)


def or_null(check: Check) -> Check:
    return either(one_of(None), check)


def many(check: Check, length: int | None = None) -> Check:
    def is_such(values: Any) -> bool:
        is_as_long = isinstance(values, list) and length in (None, len(values))
        return is_as_long and all(map(check, values))

    return is_such


def in_turn(*checks: Check) -> Check:
    def is_such(values: Any) -> bool:
        is_as_long = isinstance(values, list) and len(values) == len(checks)
        return is_as_long and all(check(v) for check, v in zip(checks, values, strict=True))

    return is_such


def names(count: int, check: Check = is_name) -> Check:
    return or_null(many(check, count))


def is_unsure(value: Any) -> bool:
    end = or_null(number())
    return in_turn(whole(), whole(1), end, end)(value) and value[1] <= value[0] + 1


def _brief(value: Any) -> str:
    text = repr(list(value) if isinstance(value, dict) else value)
    return text if len(text) <= 80 else f"{text[:77]}..."
