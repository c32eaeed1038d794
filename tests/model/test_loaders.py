"""What other libraries do to a model's weights and buffers: offload, quantise, load, average."""

import copy
import io
import threading

import accelerate
import pytest
import torch
import transformers as hf
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from torch import nn
from torch.optim import swa_utils

from tests.catalogue import class_rows, one_warning
from torch_cutoff import Band, SelectiveClassifier

LOGITS, LABELS = class_rows(300, 3)
ROWS, LOOSE = [(LOGITS, LABELS)], {"coverage": 0.7, "confidence": None}


def network():
    scorer = nn.Sequential(nn.Linear(3, 32), nn.BatchNorm1d(32), nn.Linear(32, 3)).eval()
    with torch.no_grad():
        scorer[2].weight.copy_(scorer[0].weight.pinverse())
    scorer.of_the_root = nn.Parameter(torch.ones(1))
    return scorer


@pytest.mark.parametrize("where", ["cpu", "disk", "whole"])
def test_offloaded_weights_are_hashed(where, tmp_path):
    def offloaded(scorer):
        options = {"execution_device": "cpu", "offload_buffers": True}
        if where == "disk":
            return accelerate.disk_offload(scorer, tmp_path / str(id(scorer)), **options)
        if where == "cpu":
            return accelerate.cpu_offload(scorer, **options)
        weights = {name: value.clone() for name, value in scorer.state_dict().items()}
        hook = AlignDevicesHook(offload=True, weights_map=weights, place_submodules=True, **options)
        return add_hook_to_module(scorer, hook)

    scorer = network()
    resident, other = SelectiveClassifier(copy.deepcopy(scorer), num_classes=3).eval(), network()
    model = SelectiveClassifier(offloaded(scorer), num_classes=3).eval()
    for each in (model, resident):
        each.remember(ROWS)
        each.certify(ROWS, **LOOSE)
    assert str(model.certificate) == str(resident.certificate)
    assert model(LOGITS).accepted.equal(resident(LOGITS).accepted) and scorer[0].weight.is_meta
    model.scorer = offloaded(other)
    assert not model.certificate.valid


def test_weights_that_cannot_be_read_are_refused_before_any_batch():
    model = SelectiveClassifier(network(), num_classes=3)
    model.scorer[0].to("meta")
    with pytest.raises(ValueError, match=r"0\.weight is a meta tensor"):
        model.certify(iter(pytest.fail, None), risk=0.1)


@pytest.mark.filterwarnings("ignore")  # torchao's own, on importing
def test_weights_that_torchao_has_quantised_are_hashed():
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    model, other = SelectiveClassifier(network(), num_classes=3).eval(), network()
    for scorer in (model.scorer, other):
        quantize_(scorer, Int8WeightOnlyConfig())
    model.remember(ROWS)
    assert model.certify(ROWS, **LOOSE).valid and copy.deepcopy(model).certificate.valid
    model.scorer[0].weight = other[0].weight
    assert not model.certificate.valid


class Config(hf.PreTrainedConfig):
    model_type = "selective"


class Pretrained(hf.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.model = SelectiveClassifier(nn.Linear(3, config.width), num_classes=config.classes)
        self.post_init()


def saved(folder, classes, keep):
    whole = Pretrained(Config(width=classes or 1, classes=classes)).eval()
    if classes:
        nn.init.eye_(whole.model.scorer.weight)
        whole.model.remember(ROWS)
    whole.model.calibrate(
        ROWS if classes else [(LOGITS, whole.model.scorer(LOGITS) > 0)], coverage=0.7
    )
    state = {key: value for key, value in whole.state_dict().items() if keep(key)}
    whole.save_pretrained(folder, state_dict=state)
    return whole.model


def leave_in_memory(monkeypatch, leftovers, freed):
    def empty_like(like, **options):
        memory = torch.ones_like(like, **options)
        is_record = leftovers == "a freed layer" and memory.shape == freed.record.shape
        return freed.record.clone() if is_record else memory * (1 if leftovers == "ones" else 2)

    monkeypatch.setattr(torch, "empty_like", empty_like)


@pytest.mark.parametrize("leftovers", ["ones", "a freed layer"])
def test_from_pretrained_takes_no_leftover_memory_for_a_band(leftovers, tmp_path, monkeypatch):
    freed = saved(tmp_path, None, lambda key: "cutoff" not in key).cutoff
    leave_in_memory(monkeypatch, leftovers, freed)
    model = Pretrained.from_pretrained(tmp_path).model
    with one_warning("no band yet"):
        assert not model(LOGITS).accepted.any()
    assert model.certificate is None


@pytest.mark.parametrize("keys", [("",), ("scorer", "lower", "upper", "format_version")])
def test_from_pretrained_keeps_a_band_that_was_saved(keys, tmp_path, monkeypatch):
    model = saved(tmp_path, None, lambda key: any(part in key for part in keys))
    leave_in_memory(monkeypatch, "a freed layer", model.cutoff)
    loaded = Pretrained.from_pretrained(tmp_path).model
    assert loaded.cutoff.band == model.cutoff.band
    assert (loaded.certificate is None) == ("lower" in keys)


def test_from_pretrained_warns_of_the_prototypes_that_it_drops(tmp_path):
    saved(tmp_path, 3, lambda key: True)
    model = Pretrained.from_pretrained(tmp_path).model
    with one_warning("needs prototypes"):
        assert not any(model(LOGITS).accepted.any() for _ in range(2))


def test_the_manuals_way_to_average_buffers_on_a_gpu():
    """torch's default there refuses any integer buffer, as it does a BatchNorm's."""
    model = SelectiveClassifier(nn.Linear(3, 1))
    average = swa_utils.AveragedModel(model, avg_fn=swa_utils.get_swa_avg_fn(), use_buffers=True)
    for edge in (1.0, 3.0):
        model.cutoff.band = Band(-edge, edge)
        average.update_parameters(model)
    assert average.eval().module.cutoff.band.tolist() == [-2, 2]


def test_a_copy_made_while_another_thread_runs_the_model_has_no_hook_of_ours():
    model = SelectiveClassifier(network(), num_classes=3).eval()
    model.remember(ROWS)
    model.certify(ROWS, **LOOSE)
    expected, is_inside, may_go = model(LOGITS).accepted, threading.Event(), threading.Event()
    handle = model.scorer[2].register_forward_pre_hook(keep_input)

    class Held(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            if function is nn.functional.linear:
                is_inside.set()
                may_go.wait(30)
            return super().__torch_function__(function, types, args, kwargs)

    thread = threading.Thread(target=model, args=(LOGITS.as_subclass(Held),))
    thread.start()
    try:
        assert is_inside.wait(30)
        torch.save(model, file := io.BytesIO())
        copies = copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        assert model(LOGITS).accepted.equal(expected)
        handle.remove()
    finally:
        may_go.set()
        thread.join()
    for each in copies:
        assert list(each.scorer[2]._forward_pre_hooks.values()) == [keep_input]
        assert each(LOGITS).accepted.equal(expected)
    assert not model.scorer[2]._forward_pre_hooks


def keep_input(module, args):
    return args
