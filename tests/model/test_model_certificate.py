"""The life of a calibrated band."""

import copy
import io
import pickle
import random
import warnings

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.catalogue import logistic_rows, one_warning
from torch_cutoff import Band, CutoffLayer, CutoffLoss, SelectiveClassifier

INPUTS, LABELS = logistic_rows(1000)
TARGET = {"miss_rate": 0.02, "false_alarm_rate": 0.1, "confidence": 0.9}


def build():
    scorer = nn.Sequential(nn.Linear(5, 1))
    scorer[0].weight.data[0, :2] += torch.tensor([3.0, -3.0])
    return SelectiveClassifier(scorer)


@pytest.fixture
def model():
    model = build()
    model.calibrate([(INPUTS, LABELS)], **TARGET)
    return model


def saved_and_loaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=isinstance(value, dict))


def loaded(state, **options):
    fresh = build()
    fresh.load_state_dict(state, **options)
    return fresh


def test_it_says_what_was_promised_on_which_rows(model):
    assert build().certificate is None
    certificate = model.certificate
    assert (certificate.target, certificate.rows, certificate.valid) == (TARGET, 1000, True)
    text, positives = " ".join(str(certificate).split()), int(LABELS.sum())
    assert "With 90% confidence, on new rows, at most 2% of positives are decided negative" in text
    assert f"negative {1000 - positives} " in text and f"positive {positives} " in text
    assert "independent draws" in text
    model.calibrate([(INPUTS, LABELS)], coverage=0.8)
    assert "Nothing is promised for new rows" in " ".join(str(model.certificate).split())
    assert not certificate.valid


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_forward_that_cannot_train_moves_nothing(mode, dtype):
    model = build().to(dtype)
    band = model.calibrate([(INPUTS.to(dtype), LABELS)], **TARGET)
    for twin in (model, loaded(model.state_dict(), assign=True)):
        with mode():
            for _ in range(10):
                twin(INPUTS.to(dtype), LABELS)
        assert twin.cutoff.band == band
        assert twin.certificate.valid


def test_a_running_band_still_follows_batches_without_gradients():
    model = build()
    with torch.no_grad():
        assert model(INPUTS, LABELS).band == model.cutoff.band


@pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        saved_and_loaded,
        lambda m: loaded(saved_and_loaded(m.state_dict())),
        lambda m: loaded(safetensors.torch.load(safetensors.torch.save(m.state_dict()))),
        lambda m: m.to("cpu").float().share_memory(),
    ],
)
def test_it_travels_with_the_model(model, clone):
    expected = str(model.certificate)
    twin = clone(model)
    assert twin.certificate.valid
    assert (twin.certificate.target, str(twin.certificate)) == (TARGET, expected)


@pytest.mark.parametrize("compiled", [False, True])
def test_training_moves_the_band_with_one_warning(model, compiled):
    torch.compiler.reset()
    band = model.cutoff.band
    forward = torch.compile(model, fullgraph=True, backend="eager") if compiled else model
    with pytest.warns(UserWarning, match="no longer valid") as caught:
        for _ in range(3):
            forward(INPUTS, LABELS)
    assert len([w for w in caught if w.category is UserWarning]) == 1
    assert model.cutoff.band != band
    assert not model.certificate.valid
    assert "NOT VALID" in str(model.certificate)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.scorer[0].bias.data.add_(1e-6),
        lambda m: m.scorer.register_buffer("scale", torch.ones(()), persistent=False),
        nn.Module.half,
        nn.Module.double,
    ],
)
def test_any_change_to_the_scorer_voids_it(model, change):
    band, certificate = model.cutoff.band, model.certificate
    change(model)
    assert model.cutoff.band == band
    assert not certificate.valid
    assert model.certificate.target == TARGET


def test_a_band_assigned_by_hand_has_none(model):
    model.cutoff.band = Band(-1, 1)
    assert model.certificate is None
    with torch.no_grad():
        model(INPUTS, LABELS)
    assert model.cutoff.band == (-1, 1)


def test_loading_another_checkpoint_warns(model):
    model.load_state_dict(model.state_dict())
    with pytest.warns(UserWarning, match="replaces the calibrated band"):
        model.load_state_dict(build().state_dict())
    assert model.certificate is None


@pytest.mark.parametrize("use_buffers", [False, True])
def test_averaging_a_calibrated_copy_voids_it(model, use_buffers):
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=use_buffers)
    average.update_parameters(model)
    other = build()
    other(INPUTS, LABELS)
    average.update_parameters(other)
    certificate = average.module.certificate
    assert "NOT VALID" in str(certificate) if use_buffers else certificate is None


def test_a_failed_calibration_keeps_it(model):
    with pytest.raises(ValueError, match="Cannot certify"):
        model.calibrate([(INPUTS, LABELS)], risk=1e-4, confidence=0.9)
    assert (model.certificate.target, model.certificate.valid) == (TARGET, True)


def test_each_of_many_tasks_is_recorded():
    model = SelectiveClassifier(nn.Identity(), CutoffLayer(gamma=1, num_tasks=200))
    labels = LABELS[:, None].expand(-1, 200)
    model.calibrate([(labels + torch.randn(1000, 200), labels)], gamma=torch.rand(200) / 10 + 0.01)
    assert model.certificate.valid
    assert len(model.certificate.target["gamma"]) == 200


def test_the_longest_record_of_many_tasks_fits():
    model = SelectiveClassifier(nn.Identity(), num_tasks=60)
    labels = torch.rand(1000, 60) < 0.5
    scores = (labels + torch.randn(1000, 60, dtype=torch.float64)) * 1e-7
    rates = torch.rand(2, 60, dtype=torch.float64) / 10 + 0.1
    model.calibrate(
        [(scores, labels)], miss_rate=rates[0], false_alarm_rate=rates[1], confidence=0.9
    )
    assert model.certificate.valid


def test_calibration_runs_the_models_hooks():
    model = build()
    plain = model.calibrate([(2 * INPUTS, LABELS)], coverage=0.8)
    model.register_forward_pre_hook(lambda _, args: (2 * args[0],))
    seen = []
    model.register_forward_hook(lambda _, __, out: seen.append(out.accepted.shape))
    assert model.calibrate([(INPUTS, LABELS)], coverage=0.8) == plain
    assert seen == [(1000,)]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_valid_always_means_the_same_decisions(seed):
    rng, model, expected, checked = random.Random(seed), build(), None, 0

    def inputs():
        return INPUTS.to(model.scorer[0].weight.dtype)

    def signs():
        return copy.deepcopy(model).eval()(inputs()).sign

    def train():
        CutoffLoss()(model.train()(inputs(), LABELS), LABELS).backward()
        if rng.random() < 0.5:
            torch.optim.SGD(model.parameters(), 0.1).step()
        model.zero_grad()

    def average():
        averaged = AveragedModel(model, use_buffers=True)
        for source in (model, build().to(inputs().dtype)):
            averaged.update_parameters(source)
        return averaged.module

    steps = [
        train,
        average,
        lambda: model.eval(),
        lambda: torch.no_grad()(model.train())(inputs(), LABELS) and None,
        lambda: model.to(rng.choice([torch.bfloat16, torch.float32, torch.float64])),
        lambda: copy.deepcopy(model),
        lambda: saved_and_loaded(model),
        lambda: loaded(saved_and_loaded(model.state_dict()), assign=rng.random() < 0.5),
        lambda: model.cutoff.upper.add_(0.5) is None or None,
    ]
    warnings.filterwarnings("ignore", "Training moves")
    for turn in range(60):
        if turn % 6 == 0:
            model.calibrate([(inputs(), LABELS)], coverage=rng.uniform(0.5, 0.9))
            expected = signs()
            assert model.certificate.valid
        model = rng.choice(steps)() or model
        if model.certificate.valid:
            checked += 1
            assert torch.equal(signs(), expected)
    assert 0 < checked < 60


def certified_and_then_changed():
    model = SelectiveClassifier(torch.nn.Linear(1, 1)).eval()
    torch.nn.init.ones_(model.scorer.weight)
    inputs = torch.randn(500, 1)
    model.certify([(inputs, inputs[:, 0] + torch.randn(500) / 2 > 0)], risk=0.2)
    valid = copy.deepcopy(model)
    model.scorer.weight.data.neg_()
    return valid, model, inputs


@pytest.mark.parametrize("way", ["load", "nested load", "pickle", "export", "nested export"])
def test_weights_that_have_changed_are_noticed_on_their_way_to_serving(way):
    valid, changed, inputs = certified_and_then_changed()

    def send(model):
        new = pickle.loads(pickle.dumps(SelectiveClassifier(torch.nn.Linear(1, 1))))
        if way.startswith("nested"):
            model, new = torch.nn.Sequential(model), torch.nn.Sequential(new)
        if way.endswith("load"):
            new.load_state_dict(model.state_dict())
        elif way == "pickle":
            pickle.loads(pickle.dumps(model))
        else:
            torch.export.export(model, (inputs,))

    send(valid)
    with one_warning("certificate is not valid: the scorer or the band has changed"):
        send(changed)
    assert b"warn_if_changed" not in pickle.dumps(valid)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_certificate_that_outgrows_its_buffer_says_how_to_load_it(tmp_path):
    import torch.distributed.checkpoint as dcp

    model, new = (SelectiveClassifier(torch.nn.Identity()).eval() for _ in range(2))
    scores, by = torch.randn(6000), torch.arange(6000) % 20
    with one_warning(r"load it into the new model's cutoff first"):
        model.certify([(scores, scores + torch.randn(6000) > 0)], miss_rate=0.2, by=by)
    dcp.save(model.state_dict(), checkpoint_id=tmp_path)
    new.cutoff.load_state_dict(model.cutoff.state_dict())
    dcp.load(state := new.state_dict(), checkpoint_id=tmp_path)
    new.load_state_dict(state)
    assert new.certificate.valid and new(scores, by=by).label.equal(model(scores, by=by).label)
