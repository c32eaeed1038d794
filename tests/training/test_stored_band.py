"""What frameworks do to buffers."""

import io

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.catalogue import class_rows, logistic_rows, mlp
from torch_cutoff import Band, CutoffLayer, SelectiveClassifier
from torch_cutoff._runtime import tracing

INPUTS, LABELS = logistic_rows(64)
FLOAT64 = Band(*torch.tensor([0.1, 0.7], dtype=torch.float64))  # float32 rounds both inwards


def on_meta():
    with torch.device("meta"):
        return SelectiveClassifier(mlp())


def assert_has_no_band_and_saves(model):
    fresh = SelectiveClassifier(mlp())
    fresh.load_state_dict(model.state_dict())
    for twin in (model, fresh):
        assert torch.stack(twin.cutoff.band).isnan().all()
        assert twin.certificate is None


@pytest.mark.parametrize("average", [None, get_ema_multi_avg_fn(0.99)])
def test_a_model_without_a_band_has_no_say_in_an_average(average):
    model = SelectiveClassifier(mlp())
    averaged = AveragedModel(model, multi_avg_fn=average, use_buffers=True)
    averaged.update_parameters(model)
    for band in ((1, 3), (1, 3)):
        model.cutoff.band = Band(*band)
        averaged.update_parameters(model)
    torch.testing.assert_close(torch.stack(averaged.eval()(INPUTS).band), torch.tensor([1.0, 3.0]))
    assert averaged.module.certificate is None
    model.load_state_dict(averaged.module.state_dict())
    assert model.cutoff.band == averaged.module.cutoff.band


def test_to_empty_gives_no_band():
    assert_has_no_band_and_saves(on_meta().to_empty(device="cpu"))


@pytest.mark.parametrize("garbage", [0, 7, 2**30])
def test_buffers_that_a_loader_left_uninitialised_give_no_band(garbage):
    model = on_meta()
    model.scorer = mlp()
    for name, buffer in list(model.cutoff.named_buffers()):
        setattr(model.cutoff, name, torch.full_like(buffer, garbage, device="cpu"))
    with pytest.warns(UserWarning, match="no band"):
        model.eval()(INPUTS)
    assert_has_no_band_and_saves(model)


@pytest.mark.parametrize("name", ["format_version", "filled", "pinned", "is_float64"])
def test_a_freed_layers_record_in_uninitialised_memory_gives_no_band(name):
    freed, model = CutoffLayer(gamma=1), on_meta()
    freed.band, model.scorer = Band(-1.0, 2.0), mlp()
    for its_name, buffer in freed.named_buffers():
        setattr(model.cutoff, its_name, buffer + 2**30 if its_name == name else buffer)
    assert_has_no_band_and_saves(model)


def left_by_a_loader(fault):
    model = SelectiveClassifier(torch.nn.Identity(), num_classes=3)
    model.calibrate([class_rows(200, 3)], coverage=0.8)
    layer = model.cutoff
    if fault == "rounded version":
        layer.format_version.zero_()
    elif fault == "edges alone":
        layer.filled.zero_()
    elif fault == "other weights":
        layer.ranking.add_(1)
    else:
        layer.precise = layer.precise.half()
    return model


@pytest.mark.parametrize("fault", ["rounded version", "edges alone", "other weights", "half"])
def test_reading_changes_nothing_and_gives_what_a_repair_would(fault):
    def held(layer):
        buffers = [(id(buffer), buffer.tolist()) for buffer in layer.buffers()]
        return buffers, {name: id(value) for name, value in vars(layer).items()}

    def read(model):
        return model.cutoff.band[:2], model.state_dict(), model.certificate.valid

    model = left_by_a_loader(fault)
    before, found = held(model.cutoff), read(model)
    assert held(model.cutoff) == before
    assert found[0][0].isfinite().all() and found[1]["cutoff.format_version"] == 2
    torch.testing.assert_close(found, read(model.eval()), rtol=0, atol=0)


def test_a_band_outlives_an_average_that_rounds_the_version_down_to_0():
    layer = CutoffLayer(gamma=1)
    layer.band = Band(-1.0, 2.0)
    layer.format_version.zero_()
    assert layer.eval().band == (-1, 2)


@pytest.mark.parametrize("version", [0, 1, 33, -5, 94_354_234_234])
def test_version_1_loads_whatever_number_it_saved(version):
    layer = CutoffLayer(gamma=1)
    state = {"lower": -1.0, "upper": 2.0, "format_version": version}
    layer.load_state_dict({name: torch.tensor(value) for name, value in state.items()})
    assert layer.band == (-1, 2)
    assert layer.state_dict()["format_version"] == 2


def test_the_edges_alone_of_a_layer_without_a_band_give_none():
    layer, kept = CutoffLayer(gamma=1), ("lower", "upper", "format_version")
    layer.load_state_dict({name: layer.state_dict()[name] for name in kept})
    assert layer.band.lower.isnan()


@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_a_half_precision_state_does_not_lower_the_layers_precision():
    model = SelectiveClassifier(mlp())
    scores = model.scorer(INPUTS)[:, 0]
    model.calibrate([(INPUTS, scores > scores.median())], coverage=0.8)
    state = {name: value.bfloat16() for name, value in model.state_dict().items()}
    fresh = on_meta()
    fresh.load_state_dict(state, assign=True)
    assert (fresh.certificate.target, fresh.certificate.valid) == ({"coverage": 0.8}, False)
    fresh.cutoff.band = Band(1.004, 2.007)
    assert fresh.cutoff.band == Band(*torch.tensor([1.004, 2.007]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_score_equal_to_a_typed_edge_is_in_the_band(dtype):
    model, fresh = (SelectiveClassifier(torch.nn.Identity()).eval() for _ in range(2))
    model.cutoff.band = Band(0.1, 0.3)
    fresh.load_state_dict(model.state_dict())
    edges = torch.tensor([0.1, 0.3], dtype=dtype)
    scores = torch.cat([edges, edges.nextafter(edges.new_tensor([0, 1]))])
    assert model(scores).sign.tolist() == fresh(scores).sign.tolist() == [0, 0, -1, 1]


def test_no_band_changes_the_layout_of_the_buffers():
    layer = CutoffLayer(gamma=1)
    layout = [(buffer.shape, buffer.dtype) for buffer in layer.buffers()]
    layer.band = FLOAT64
    assert layer(INPUTS[:, 0].double(), LABELS) != layer.band != FLOAT64
    assert [(buffer.shape, buffer.dtype) for buffer in layer.buffers()] == layout


def test_a_device_without_float64_gets_the_band_rounded_outwards(monkeypatch):
    layer, fresh = CutoffLayer(gamma=1), CutoffLayer(gamma=1)
    layer.band = FLOAT64
    state = layer.state_dict()
    monkeypatch.setattr(tracing, "FLOAT64_DEVICES", ())
    fresh.to("cpu").load_state_dict(state)
    for moved in (layer.to("cpu"), fresh):
        lower, upper = map(float, moved.band)
        assert 0.1 - 1e-7 < lower < 0.1 < 0.7 < upper < 0.7 + 1e-7
        assert torch.float64 not in {buffer.dtype for buffer in moved.buffers()}


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("validate_args", [False, True])
def test_a_model_without_a_band_is_not_exported(strict, validate_args):
    model = SelectiveClassifier(mlp(), CutoffLayer(gamma=1, validate_args=validate_args))
    with pytest.raises(Exception, match="no band"):
        torch.export.export(model.eval(), (INPUTS,), strict=strict)
    model.train()(INPUTS, LABELS)
    torch.export.save(torch.export.export(model.eval(), (INPUTS,), strict=strict), io.BytesIO())
