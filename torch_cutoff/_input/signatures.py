"""Which inputs a scorer takes, seen through the wrappers that frameworks put around it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import nn

Function = TypeVar("Function", bound=Callable[..., Any])


def input_names(scorer: nn.Module) -> list[str]:
    """The names of ``forward``'s arguments, and those of the modules that get its ``**kwargs``."""
    if isinstance(scorer, torch.jit.ScriptModule):
        schema = getattr(getattr(scorer, "forward", None), "schema", None)
        return [argument.name for argument in schema.arguments[1:]] if schema else []
    try:
        parameters = inspect.signature(scorer.forward).parameters.values()
    except ValueError:  # a built-in function has no signature
        return []
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    takes_any_keyword = any(p.kind == p.VAR_KEYWORD for p in parameters)
    is_transformers_model = hasattr(type(scorer), "main_input_name")  # which names all its inputs
    if takes_any_keyword and not is_transformers_model:
        children = list(scorer.children())
        for child in children:
            if len(children) == 1 or not type(child).__module__.startswith("torch.nn"):
                names += input_names(child)
    return list(dict.fromkeys(names))


class _FlatKeywords(inspect.Signature):
    def bind(self, /, *args: Any, **keywords: Any) -> inspect.BoundArguments:
        named = {name: p for name, p in self.parameters.items() if p.kind != p.VAR_KEYWORD}
        for name in keywords:
            named.setdefault(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY))
        return inspect.Signature(list(named.values())).bind(*args, **keywords)


def with_flat_keywords(forward: Function) -> Function:
    """Bind each of its ``**keywords`` under its own name.

    ``torch.export`` binds the inputs to find their ``dynamic_shapes``, and fails on nested ones.
    """
    forward.__signature__ = _FlatKeywords.from_callable(forward)  # type: ignore[attr-defined]
    return forward


def takes_several_inputs(scorer: nn.Module) -> bool:
    return len(input_names(scorer)) > 1


def bind_inputs(
    scorer: nn.Module, args: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A mapping that names the scorer's arguments, as a tokenizer's does, becomes keywords.

    Any other stays one input, for a scorer that takes it whole.
    """
    if len(args) != 1 or not isinstance(args[0], Mapping):
        return args, keywords
    names, inputs = input_names(scorer), args[0]
    is_one_input = len(names) == 1 and len(inputs) > 1
    if not names or names[0] not in inputs or is_one_input:
        return args, keywords
    return (), {**inputs, **keywords}
