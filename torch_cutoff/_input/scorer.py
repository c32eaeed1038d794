"""Run the user's scorer without disturbing it: pass it its inputs, and read its output as scores.

A model's second and third arguments are labels and weights, never the scorer's inputs. Which inputs
a scorer takes is seen through the wrappers that frameworks put around it.
"""

import contextlib
import copy
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_cutoff._input.arrays import as_floats, as_tensor
from torch_cutoff._input.class_rows import score_of_pair
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import find_class_dim, is_same_but_for_ones, read_class_dim
from torch_cutoff._runtime.offloading import is_offloaded

Function = TypeVar("Function", bound=Callable[..., Any])

KEYWORD_REMEDY = (
    "A model takes (inputs, labels, weight). Pass another input of the scorer by keyword, as in "
    'model(input_ids, attention_mask=mask), and to calibrate in a dict batch with "labels".'
)


def run_scorer(
    scorer: nn.Module,
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    labels: Any,
    columns: int,
    class_dim: int | None,
) -> tuple[Tensor, int | None]:
    """Its scores for so many classes or tasks, and the dimension that holds those."""
    if not torch.compiler.is_compiling():
        args, keywords = bind_inputs(scorer, args, keywords)
    first = next(iter((*args, *keywords.values())))
    logits = _with_batch_dimension(as_logits(scorer(*args, **keywords)), first, columns)
    is_needed = logits.ndim > 2 and labels is not None  # to tell what dense logits mean
    shape = as_tensor(labels, "labels").shape if is_needed else None
    return as_scores(logits, columns, class_dim, shape)


@contextlib.contextmanager
def evaluating(scorer: Any) -> Iterator[None]:
    """No gradients, and eval mode until the block ends. Each submodule gets its own mode back."""
    modules = list(scorer.modules()) if isinstance(scorer, nn.Module) else []
    modes = [module.training for module in modules]
    try:
        if modules:
            scorer.eval()
        with torch.no_grad():
            yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


def may_depend_on_mode(module: nn.Module) -> bool:
    """Whether training mode may change a module's own output. Only torch's layers are known."""
    if not type(module).__module__.startswith("torch.nn."):
        return True
    if type(module).__module__ == "torch.nn.modules.dropout":
        return bool(module.p > 0)  # type: ignore[operator]
    if isinstance(module, (nn.RNNBase, nn.MultiheadAttention)):  # torch 2.9 cannot compile a union
        return module.dropout > 0
    return isinstance(module, nn.RReLU) or hasattr(module, "track_running_stats")


def only_device(module: nn.Module) -> torch.device | None:
    """The module's device, unless it has none or several, or is offloaded and moves its inputs."""
    devices = {tensor.device for tensor in itertools.chain(module.parameters(), module.buffers())}
    if torch.device("meta") in devices and is_offloaded(module):
        return None
    return devices.pop() if len(devices) == 1 else None


def to_device(inputs: Any, device: torch.device | None) -> Any:
    """Move the tensors in plain containers."""
    if device is None:
        return inputs
    if isinstance(inputs, Tensor):
        return inputs.to(device)
    if type(inputs) in (list, tuple):
        return type(inputs)(to_device(item, device) for item in inputs)
    if type(inputs) is dict:
        return {key: to_device(item, device) for key, item in inputs.items()}
    if isinstance(inputs, MutableMapping) and hasattr(inputs, "to"):  # a tokenizer's output
        return copy.copy(inputs).to(device)
    return inputs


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


def accepts(function: Any, /, *args: Any, **keywords: Any) -> bool:
    """Whether its signature allows this call."""
    try:
        inspect.signature(function).bind(*args, **keywords)
    except TypeError:
        return False
    return True


def takes_keyword(scorer: nn.Module, name: str) -> bool:
    return name in inspect.signature(scorer.forward).parameters


def takes_several_inputs(scorer: nn.Module) -> bool:
    return len(input_names(scorer)) > 1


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


def require_shape(name: str, values: Any, shapes: Sequence[tuple[int, ...]]) -> None:
    """Dimensions of size 1 do not count."""
    if values is None:
        return
    try:
        found = tuple(values.shape if isinstance(values, Tensor) else np.shape(values))
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. {KEYWORD_REMEDY}") from error
    for shape in shapes:
        if is_same_but_for_ones(found, shape):
            return
    raise ValueError(
        f"{name} and scores must match in shape: expected {shapes[0]}, got {found}. "
        f"{KEYWORD_REMEDY}"
    )


def as_logits(output: Any) -> Tensor:
    """A tensor, or the ``logits`` of an output as Hugging Face's models give."""
    is_dict = isinstance(output, Mapping)
    logits = output.get("logits") if is_dict else getattr(output, "logits", output)
    if not isinstance(logits, Tensor):
        raise TypeError(
            f"The scorer must return a tensor of logits, or an output with .logits, got "
            f"{type(output).__name__}. Wrap it in a module that picks them out."
        )
    return logits


def _with_batch_dimension(logits: Tensor, inputs: Any, columns: int) -> Tensor:
    """Undo a ``squeeze()`` of a batch of one."""
    if logits.ndim == 0:
        return logits.unsqueeze(0)
    if torch.compiler.is_compiling() or not isinstance(inputs, Tensor) or inputs.shape[:1] != (1,):
        return logits
    is_row = len(logits) == max(columns, 2)
    is_image = logits.ndim > 1 and logits.shape[-2:] == inputs.shape[-2:] and inputs.ndim > 2
    if len(logits) > 1 and (is_row if logits.ndim == 1 else is_image and logits.ndim < inputs.ndim):
        return logits.unsqueeze(0)
    return logits


def as_scores(
    logits: Tensor, columns: int, class_dim: int | None = None, labels: Sequence[int] | None = None
) -> tuple[Tensor, int | None]:
    """Scores, and the dimension of their classes or tasks. One task may have two classes."""
    if logits.ndim > 2:
        if columns == 1:
            return _dense_scores(logits, class_dim, labels), None
        return logits, find_class_dim(logits.shape, columns, class_dim)
    found = logits.shape[read_class_dim(class_dim, 2)] if logits.ndim == 2 else 1
    if found != columns and (columns, found) != (1, 2):
        expected = "(n,), (n, 1) or (n, 2)" if columns == 1 else f"(n, {columns})"
        remedy = (
            "For one score in each row, leave out num_classes and num_tasks."
            if found == 1
            else f"For {found} classes pass num_classes={found}, for {found} binary tasks "
            f"num_tasks={found}, and for a score at each of {found} positions return shape "
            f"(n, 1, {found})."
        )
        raise ValueError(
            f"The scorer must return shape {expected}, got {tuple(logits.shape)}. {remedy}"
        )
    if columns > 1:
        return logits, 1
    return (logits if logits.ndim == 1 else _one_score(logits, 1)), None


def _dense_scores(logits: Tensor, class_dim: int | None, labels: Sequence[int] | None) -> Tensor:
    shape = tuple(logits.shape)
    dim = read_class_dim(class_dim, len(shape))
    matches = labels is not None and is_same_but_for_ones(shape, labels)
    may_be_tokens = class_dim is None and len(shape) == 3 and shape[1] != 1
    if may_be_tokens and shape[-1] == 1 and (matches or shape[1] > 2):
        dim = -1
    elif (may_be_tokens and shape[-1] == 2 and not matches) or (matches and shape[dim] == 2):
        raise ValueError(
            f"Logits of shape {shape} could hold two classes, or a score for each position or "
            "task. For classes, pass class_dim=1 or class_dim=-1 and labels without it; "
            "for tasks, num_tasks=2; for positions, add a dimension of size 1 after the batch."
        )
    if shape[dim] > 2 and (class_dim is not None or (labels is not None and not matches)):
        raise ValueError(
            f"Logits of shape {shape} do not hold one score, or two, for each label. For many "
            "classes pass num_classes, and class_dim=-1 if they come last."
        )
    scores = logits if shape[dim] > 2 else _one_score(logits, dim)
    return scores.reshape(labels) if matches and labels is not None and len(labels) > 1 else scores


def _one_score(logits: Tensor, dim: int) -> Tensor:
    if logits.shape[dim] == 1:
        return logits.squeeze(dim)
    warn_if_probabilities(logits, dim)
    return score_of_pair(*as_floats(logits, "logits").unbind(dim))
