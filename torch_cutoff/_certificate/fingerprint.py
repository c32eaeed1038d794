"""Tell whether a model still decides as it did when it was calibrated.

A record has three marks: ``fingerprint`` for tensors, ``settings`` for what else the scorer's
output depends on, and ``probe`` for the user's own confidence. One that an earlier release wrote
has only the first, and is judged by that.
"""

import contextlib
import hashlib
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_cutoff._input.arrays import as_tensor
from torch_cutoff._input.scorer import evaluating, only_device
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, confidence_of, stored_weights
from torch_cutoff._rules.confidence import Confidence, Custom, FeatureConfidence, RankBy
from torch_cutoff._rules.record import Record
from torch_cutoff._runtime.internals import is_saved
from torch_cutoff._runtime.offloading import fetched
from torch_cutoff._training.layer import CutoffLayer
from torch_cutoff._training.stored_band import memory_of

PROBE_SCALES, PROBE_ROWS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0), 8
PROBE_TOLERANCE = 1e-4  # another device rounds differently


class Model(Protocol):
    """A ``SelectiveClassifier``, which is built on this file and so cannot be named here."""

    scorer: nn.Module
    cutoff: CutoffLayer[Any]
    class_dim: int | None

    def __call__(self, *args: Any, **keywords: Any) -> Any: ...


class Deployment(NamedTuple):
    """All that a decision depends on."""

    scorer: nn.Module
    layer: CutoffLayer[Any]
    band: Band | ClassRule
    class_dim: int | None


def take_marks(deployment: Deployment, caches: Collection[str]) -> dict[str, Any]:
    """``caches`` names unsaved buffers that the scorer rebuilds by itself, which are left out."""
    is_servable = any(hasattr(module, "save_pretrained") for module in deployment.scorer.modules())
    return {
        **({"weights": served_digest(deployment.scorer)} if is_servable else {}),
        "fingerprint": _tensors_digest(deployment, caches),
        "settings": _settings_digest(deployment),
        "probe": _probe(deployment),
        "caches": sorted(caches),
    }


def find_change(model: Model, record: Record) -> str | None:
    """What differs from the record's marks, in words. None if nothing does."""
    deployment = Deployment(model.scorer, model.cutoff, model.cutoff.band, model.class_dim)
    if record.fingerprint != _tensors_digest(deployment, record.caches):
        has_memory = memory_of(deployment.layer) is not None
        return "the scorer, its prototypes or the band" if has_memory else "the scorer or the band"
    if record.settings is not None and record.settings != _settings_digest(deployment):
        return "an adapter, the dimension of the classes or the scorer's extra state"
    if probes_differ(record.probe, _probe(deployment)):
        return "the function that gives the confidence score"
    return None


def weights_digest(scorer: nn.Module) -> str:
    """Of its parameters alone, rounded so that most casts leave it as it is."""
    parts = [
        _digest_of([weight if _is_wrapper(weight) else weight.detach().bfloat16()])
        for weight in _values_of(scorer, scorer.named_parameters())
    ]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:16]


def served_digest(scorer: nn.Module) -> str:
    """Of its saved tensors alone, in any order, so that it survives a wrapper or a reloading.

    PEFT keeps the head that it has replaced, and that is drawn anew at every load.
    """
    named = [item for item in scorer.state_dict().items() if ".original_module." not in item[0]]
    parts = {_digest_of([value]) for value in _values_of(scorer, named)}
    return hashlib.sha256("".join(sorted(parts)).encode()).hexdigest()[:16]


def require_weights_at_hand(scorer: nn.Module) -> None:
    """A certificate would stay valid whatever became of weights that it cannot read."""
    for name, weight in scorer.named_parameters():
        if fetched(scorer, name, weight).is_meta:
            raise ValueError(
                f"The scorer's {name} is a meta tensor, whose values a certificate cannot hash. "
                "Load the weights, or offload them with accelerate. Or certify the scorer's logits."
            )


def _values_of(module: nn.Module, named: Iterable[tuple[str, Any]]) -> Iterator[Any]:
    """One at a time, since offloaded weights need not fit in memory together."""
    return (fetched(module, name, v) if isinstance(v, Tensor) else v for name, v in named)


def _is_wrapper(tensor: Tensor) -> bool:
    """Whether it holds its values in other tensors, as one that torchao has quantised does."""
    return hasattr(tensor, "__tensor_flatten__") and not hasattr(tensor, "full_tensor")


def unsaved_buffers(scorer: nn.Module) -> dict[tuple[str, str], str]:
    """A digest of each buffer that the ``state_dict`` leaves out, by its module's path and name."""
    return {(path, name): _digest_of([buffer]) for path, name, buffer in _unsaved(scorer)}


def find_caches(scorer: nn.Module, before: Mapping[tuple[str, str], str]) -> set[str]:
    """The names of the unsaved buffers that running the scorer has changed since."""
    after = unsaved_buffers(scorer)
    return {name for (path, name), digest in after.items() if digest != before.get((path, name))}


def _unsaved(scorer: nn.Module) -> Iterator[tuple[str, str, Tensor]]:
    for path, module in scorer.named_modules():
        for name, buffer in module.named_buffers(recurse=False):
            if not is_saved(module, name):
                yield path, name, buffer


def _confidence(band: Band | ClassRule) -> Confidence | None:
    return confidence_of(band, may_wait=True) if isinstance(band, ClassRule) else None


def _custom_function(band: Band | ClassRule) -> RankBy | None:
    confidence = _confidence(band)
    return confidence.function if isinstance(confidence, Custom) else None


def _modules_of(deployment: Deployment) -> list[nn.Module]:
    function = _custom_function(deployment.band)
    return [deployment.scorer, function] if isinstance(function, nn.Module) else [deployment.scorer]


def _tensors_digest(deployment: Deployment, caches: Collection[str]) -> str:
    """Saved certificates hold this digest, so what it reads, and in which order, must stay.

    Wrappers change the tensors' names, so those are left out.
    """
    _, layer, band, _ = deployment
    tensors: list[Any] = []
    for module in _modules_of(deployment):
        skipped = {id(buffer) for _, name, buffer in _unsaved(module) if name in caches}
        buffers = [named for named in module.named_buffers() if id(named[1]) not in skipped]
        tensors.append(_values_of(module, [*module.state_dict().items(), *buffers]))
    if isinstance(band, ClassRule):
        confidence = _confidence(band)
        has_no_weights = isinstance(confidence, Custom | FeatureConfidence)
        lacks_function = has_no_weights and layer.rank_by is None
        deployed = [band.edge, stored_weights(band), torch.tensor(lacks_function, device="cpu")]
        if isinstance(confidence, FeatureConfidence) and (memory := memory_of(layer)):
            head = torch.tensor(list(memory.source.head.encode()), device="cpu")
            deployed += [confidence.prototypes, confidence.weights, confidence.gate, head]
    else:
        deployed = [edge.reshape(layer.lower.shape) for edge in band]
    return _digest_of([*tensors, *(t.cpu().double() for t in deployed if not t.is_meta)])


def _digest_of(tensors: list[Any]) -> str:
    digest = hashlib.sha256()

    def absorb(value: Any) -> None:
        if isinstance(value, dict | list | tuple | Iterator):
            for item in value.values() if isinstance(value, dict) else value:
                absorb(item)
        elif isinstance(value, Tensor) and not (value.is_meta or nn.parameter.is_lazy(value)):
            digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
            whole = value.full_tensor() if hasattr(value, "full_tensor") else value  # a DTensor
            if _is_wrapper(whole):
                parts = cast("Any", whole).__tensor_flatten__()[0]
                return absorb([getattr(whole, name) for name in parts])
            plain = whole.dequantize() if whole.is_quantized else whole.detach().to_dense()
            digest.update(plain.cpu().contiguous().flatten().view(torch.uint8).numpy().data)

    absorb(tensors)
    return digest.hexdigest()


def _settings_digest(deployment: Deployment) -> str:
    settings: list[Any] = [1 if deployment.class_dim is None else deployment.class_dim]
    for module in _modules_of(deployment):
        saved = module.state_dict()
        settings += [saved[key] for key in saved if key.endswith("_extra_state")]
        settings += _adapter_settings(module)
    return hashlib.sha256(repr(_as_plain(settings)).encode()).hexdigest()[:16]


def _as_plain(value: Any, parents: tuple[int, ...] = ()) -> Any:
    """Nested lists of numbers and text, which read the same in every process."""
    if value is None or isinstance(value, str | bytes):
        return value
    if isinstance(value, int | float):
        return int(value) if value % 1 == 0 else float(value)
    if isinstance(value, Tensor):
        return _digest_of([value])
    if id(value) in parents:
        return None
    parents = (*parents, id(value))
    if isinstance(value, np.ndarray | np.generic):
        return _as_plain(value.tolist(), parents)
    if isinstance(value, list | tuple):
        return [_as_plain(item, parents) for item in value]
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        return sorted((_as_plain(item, parents) for item in items), key=repr)
    if isinstance(value, type) or not getattr(value, "__dict__", None):
        text = repr(value)
        return type(value).__name__ if " at 0x" in text else text  # an address would not last
    return _as_plain(vars(value), parents)


def _adapter_settings(scorer: nn.Module) -> list[Any]:
    """Which PEFT adapters are on, and at what scale: switching them changes no tensor."""
    if "peft" not in sys.modules:
        return []
    from peft import PeftModel
    from peft.tuners.tuners_utils import BaseTunerLayer
    from peft.utils.other import ModulesToSaveWrapper

    # An adapter may be loaded under another name, so its place stands for it.
    names = [name for module in scorer.modules() for name in getattr(module, "peft_config", ())]

    def places(active: list[str]) -> list[Any]:
        return [names.index(name) if name in names else name for name in active]

    settings: list[Any] = []
    for module in scorer.modules():
        if isinstance(module, BaseTunerLayer | ModulesToSaveWrapper):
            active = [] if module.disable_adapters else module.active_adapters
            scales = getattr(module, "scaling", None)
            scales = [scales.get(name) for name in active] if isinstance(scales, dict) else None
            settings.append([places(active), scales])
        elif isinstance(module, PeftModel):
            settings.append([places(module.active_adapters), module.has_active_enabled_adapter])
    return settings


def _probe(deployment: Deployment) -> list[float] | None:
    function = _custom_function(deployment.band)
    return None if function is None else probe(function, deployment.layer.lower)


def describe_function(rank_by: RankBy, edge: Tensor) -> dict[str, Any]:
    name = getattr(rank_by, "__name__", type(rank_by).__name__)
    return {"name": name, "probe": probe(rank_by, edge)}


def probe(rank_by: RankBy, edge: Tensor) -> list[float] | None:
    """The mean confidence that the function gives fixed logits, at each of a few scales.

    Unlike the function's code, that is the same in every version of Python, and follows what the
    function closes over. None if it takes only real batches.
    """
    steps = torch.arange(PROBE_ROWS * len(edge), dtype=torch.float64, device="cpu")
    pattern = steps.square().sin().view(PROBE_ROWS, -1)
    logits = torch.cat([scale * pattern for scale in PROBE_SCALES]).to(edge.dtype)
    for device in _devices_to_try(rank_by, edge):
        # It is the user's code, on rows that it was not written for, or on another device.
        with contextlib.suppress(Exception), evaluating(rank_by):
            answers = rank_by(as_tensor(logits, "logits", device)).cpu().double()
            means = answers.view(len(PROBE_SCALES), PROBE_ROWS).mean(1)
            return [float(f"{mean:.7g}") for mean in means.nan_to_num(0.0, 0.0, 0.0).tolist()]
    return None


def _devices_to_try(rank_by: RankBy, edge: Tensor) -> Iterator[torch.device]:
    """A function may hold tensors, and does not say where. A loaded rule lies on the CPU."""
    home = only_device(rank_by) if isinstance(rank_by, nn.Module) else None
    yield from dict.fromkeys([home or edge.device, torch.device("cpu")])
    if (accelerator := torch.accelerator.current_accelerator()) is not None:
        yield accelerator


def probes_differ(expected: Sequence[float] | None, found: Sequence[float] | None) -> bool:
    if expected is None:
        return False
    slack = PROBE_TOLERANCE * np.abs(expected).mean()
    return found is None or not np.allclose(found, expected, rtol=0, atol=slack)
