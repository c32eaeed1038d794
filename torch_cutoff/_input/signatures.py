"""Which inputs a scorer takes, seen through the wrappers that frameworks put around it."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn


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
