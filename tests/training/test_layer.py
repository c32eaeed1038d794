import copy
import io
import pickle

import pytest
import torch
from torch import nn

from tests.catalogue import class_rows, logistic_rows, mlp, one_warning
from torch_cutoff import Band, CutoffLayer, CutoffLoss, SelectiveClassifier, cutoff_interval

pytestmark = pytest.mark.usefixtures("term_on")
INPUTS, LABELS = logistic_rows(64)
SCORES = INPUTS[:, 0]
solvers = pytest.mark.parametrize("solver", ["exact", "cvxpylayers"])


def trained(solver="exact", **options):
    model = SelectiveClassifier(mlp(), CutoffLayer(error_rate=0.1, solver=solver, **options))
    CutoffLoss()(model(INPUTS, LABELS), LABELS).backward()
    return model


@pytest.mark.parametrize("weight", [None, torch.ones(64)])
def test_running_band_starts_at_the_first_batch_and_follows_momentum(weight, device):
    layer = CutoffLayer(error_rate=0.1, momentum=0.25).to(device)
    first = layer(SCORES.to(device), LABELS, weight)
    assert first == cutoff_interval(SCORES.to(device), LABELS, error_rate=0.1) == layer.band
    held = layer.eval()(SCORES.to(device), "labels are not read")
    layer.train()(SCORES.to(device) + 4, LABELS, weight)
    torch.testing.assert_close(torch.stack(layer.band), torch.stack(first) + 1)
    assert held == first


def test_a_relative_temperature_is_in_deviations_of_the_batch():
    band = CutoffLayer(error_rate=0.1, temperature=0.3, relative=True)(7 * SCORES, LABELS)
    temperature = 0.3 * SCORES.std(correction=0)
    expected = cutoff_interval(SCORES, LABELS, error_rate=0.1, temperature=temperature)
    torch.testing.assert_close(torch.stack(band), 7 * torch.stack(expected))


def test_training_needs_labels_and_eval_without_a_band_abstains():
    with pytest.raises(ValueError, match="needs labels"):
        CutoffLayer(gamma=1)(SCORES)
    unchecked = SelectiveClassifier(mlp(), CutoffLayer(gamma=1, validate_args=False))
    with pytest.warns(UserWarning, match="no band yet"):
        assert not unchecked.eval()(INPUTS).accepted.any()


@solvers
@pytest.mark.parametrize("temperature", [0.0, 0.5])
@pytest.mark.parametrize("batch", ["positives", "negatives", "one row", "all masked"])
def test_a_batch_with_one_class_is_ordinary(solver, temperature, batch):
    rows = {"positives": LABELS, "negatives": ~LABELS, "one row": [0]}.get(batch, slice(None))
    weight = torch.zeros(64) if batch == "all masked" else None
    model = trained(solver, temperature=temperature)
    for _ in ("with a stored band", "without"):
        before = model.cutoff.band
        loss = CutoffLoss()(model(INPUTS[rows], LABELS[rows], weight), LABELS[rows], weight)
        parameters, twice = list(model.parameters()), solver == "exact"
        grads = torch.autograd.grad(loss, parameters, create_graph=twice)
        if twice:
            grads += torch.autograd.grad(sum(g.square().sum() for g in grads), parameters)
        assert all(part.isfinite().all() for part in (loss, *grads))
        torch.testing.assert_close(model.cutoff.band, before, atol=0, rtol=0, equal_nan=True)
        model.cutoff.reset_parameters()


@solvers
@pytest.mark.parametrize("temperature", [0.0, 0.5])
@pytest.mark.parametrize("bad", [torch.inf, -torch.inf, torch.nan])
def test_overflow_poisons_loss_and_gradient_but_not_the_stored_band(solver, temperature, bad):
    layer = CutoffLayer(error_rate=0.1, solver=solver, temperature=temperature)
    model = SelectiveClassifier(nn.Identity(), layer)
    before = model(SCORES, LABELS).band
    scores = SCORES.masked_fill(torch.arange(64) == LABELS.int().argmax(), bad).requires_grad_()
    loss = CutoffLoss()(model(scores, LABELS), LABELS)
    loss.backward()
    assert not loss.isfinite()
    assert not scores.grad.isfinite().all()
    assert not torch.autograd.grad(layer(scores, LABELS).lower, scores)[0].isfinite().all()
    assert layer.band == before


def test_a_task_with_one_class_keeps_its_band_while_the_others_move():
    layer = CutoffLayer(error_rate=0.1, num_tasks=2, momentum=1)
    scores, labels = torch.stack([SCORES] * 2, 1), torch.stack([LABELS] * 2, 1)
    before = layer(scores, labels)
    labels[:, 1] = True
    layer(scores + 1, labels)
    torch.testing.assert_close(layer.lower - before.lower, torch.tensor([1.0, 0.0]))
    with pytest.raises(ValueError, match="num_tasks=2"):
        layer(SCORES, LABELS)


def test_gamma_can_be_learned():
    layer = CutoffLayer(gamma=nn.Parameter(torch.tensor(0.2)), temperature=0.5)
    layer(SCORES, LABELS).half_width.backward()
    assert dict(layer.named_parameters())["gamma"].grad > 0
    layer.gamma.data.fill_(-1)
    with pytest.raises(ValueError, match="gamma must be positive"):
        layer(SCORES, LABELS)


@solvers
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_whole_and_apart(solver, clone):
    model = trained(solver)
    twin, before = clone(model), model.cutoff.band
    torch.testing.assert_close(twin.eval()(INPUTS), model.eval()(INPUTS))
    twin.train()(INPUTS + 1, LABELS)
    assert model.cutoff.band == before != twin.cutoff.band
    assert clone(CutoffLoss())(model(INPUTS), LABELS) == CutoffLoss()(model(INPUTS), LABELS)


@solvers
@pytest.mark.parametrize("assign", [False, True])
def test_state_dict_round_trip_between_solvers(solver, assign):
    model, saved = trained("cvxpylayers" if solver == "exact" else "exact"), io.BytesIO()
    torch.save({"model": model.state_dict(), "band": model.cutoff.band}, saved)
    loaded = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
    fresh = SelectiveClassifier(mlp(), CutoffLayer(gamma=1, solver=solver))
    fresh.load_state_dict(loaded["model"], assign=assign)
    torch.testing.assert_close(fresh.eval()(INPUTS), model.eval()(INPUTS))
    assert loaded["band"] == fresh.cutoff.band


def test_a_state_dict_averaged_over_models_loads():
    model = trained()
    averaged = {key: (0.9999999 * v).to(v.dtype) for key, v in model.state_dict().items()}
    fresh = SelectiveClassifier(mlp())
    fresh.load_state_dict(averaged)
    torch.testing.assert_close(fresh.cutoff.band, model.cutoff.band)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("format_version", 3, "format version 3"), ("lower", [0.0, 1.0], r"2 task")],
)
def test_a_refused_state_dict_changes_nothing(key, value, message):
    model = trained()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((ValueError, RuntimeError), match=message):
        model.load_state_dict(trained().state_dict() | {f"cutoff.{key}": torch.tensor(value)})
    torch.testing.assert_close(model.state_dict(), before)


@pytest.mark.parametrize(
    "cast", [nn.Module.half, nn.Module.bfloat16, nn.Module.double, lambda m: m.type(torch.half)]
)
def test_casting_keeps_the_band(cast):
    model = trained()
    before = model.cutoff.band
    cast(model)
    dtype = model.scorer[0].weight.dtype
    out = model.eval()(INPUTS.to(dtype))
    assert out.band == before
    assert torch.equal(out.sign, before.decide(out.score.double()).sign)
    assert model.cutoff.format_version.dtype == torch.int64
    assert model.train()(INPUTS.to(dtype), LABELS).band.lower.dtype == dtype


def test_a_float64_band_is_stored_and_loaded_whole_and_only_ever_rounds_outwards():
    band = Band(*torch.tensor([0.1, 0.7], dtype=torch.float64))  # float32 rounds both inwards
    layer, fresh = CutoffLayer(gamma=1), CutoffLayer(gamma=1)
    layer.band = band
    fresh.load_state_dict(layer.state_dict())
    assert fresh.band == band
    lower, upper = map(float, fresh.half().band)
    assert 0.1 - 1e-7 < lower < 0.1 < 0.7 < upper < 0.7 + 1e-7


@solvers
@pytest.mark.parametrize("temperature", [0.0, 0.5])
@pytest.mark.parametrize(("name", "sign"), [("miss_rate", 1), ("false_alarm_rate", -1)])
@pytest.mark.parametrize("shift", [0, 50], ids=["overlapping", "separable"])
def test_one_rate_alone_gives_a_single_cut(solver, temperature, name, sign, shift):
    scores = (SCORES.double() + shift * LABELS).requires_grad_()
    band = CutoffLayer(**{name: 0.1}, temperature=temperature, solver=solver)(scores, LABELS)
    is_own = LABELS if sign > 0 else ~LABELS
    own, cut = sign * scores[is_own].detach(), sign * band.lower.detach()
    if temperature:
        assert ((cut - own) / temperature).sigmoid().mean().item() == pytest.approx(0.1)
    else:
        assert cut == own.sort().values[int(0.1 * len(own))]
    (pull,) = torch.autograd.grad(band.upper, scores)
    assert band.lower == band.upper
    assert (pull[is_own].sum(), pull[~is_own].abs().sum()) == pytest.approx((1, 0), abs=1e-4)


def test_constraints_hold_for_a_single_cut():
    layer = CutoffLayer(miss_rate=0.2, solver="cvxpylayers", constraints=lambda b: [b.upper <= -3])
    assert layer(SCORES, LABELS).tolist() == pytest.approx([-3, -3], abs=1e-5)


@pytest.mark.parametrize(
    ("built", "assigned", "expected"),
    [
        ({"error_rate": 0.05}, {"error_rate": 0.2}, {}),
        ({"error_rate": 0.05}, {"gamma": 0.1}, {}),
        ({"gamma": 1.0}, {"error_rate": 0.2}, {}),
        ({"error_rate": 0.05}, {"miss_rate": 0.2}, {}),
        ({"miss_rate": 0.05}, {"false_alarm_rate": 0.2}, {"miss_rate": 0.05}),
        ({"miss_rate": 0.05}, {"risk": 0.2}, {}),
        ({"miss_rate": 0.05, "ppv": 0.9}, {"npv": 0.8}, {"ppv": 0.9}),
    ],
)
def test_an_assigned_target_is_used(built, assigned, expected):
    layer, fresh = CutoffLayer(**built), CutoffLayer(**assigned, **expected)
    ((name, value),) = assigned.items()
    setattr(layer, name, value)
    assert (getattr(layer, name), repr(layer)) == (value, repr(fresh))
    assert layer(SCORES, LABELS) == fresh(SCORES, LABELS)


@pytest.mark.parametrize(
    ("options", "name", "value", "message"),
    [
        ({}, "error_rate", 2, "must be in"),
        ({}, "gamma", -1.0, "must be positive"),
        ({}, "gamma", None, "exactly one target"),
        ({"temperature": 1}, "ppv", 1, "allows no errors"),
        ({"temperature": 1}, "error_rate", 0, "allows no errors"),
        ({"num_classes": 3}, "miss_rate", 0.1, "one score for each row"),
        ({"gamma": nn.Parameter(torch.ones(()))}, "error_rate", 0.1, "learns its gamma"),
        ({"solver": "cvxpylayers", "constraints": lambda _: []}, "solver", "exact", "need solver"),
    ],
)
def test_an_assignment_that_cannot_be_used_is_refused(options, name, value, message):
    layer = CutoffLayer(**{"gamma": 1.0} | options)
    with pytest.raises((TypeError, ValueError), match=message):
        setattr(layer, name, value)
        layer(SCORES, LABELS)


@pytest.mark.parametrize("classes", [None, 3])
def test_a_constraint_that_overrides_the_budget_warns_and_one_that_widens_does_not(classes):
    scores, labels = class_rows(300, classes) if classes else (SCORES, LABELS)

    def solve(constrain):
        def constraints(band):
            return [constrain(band.edge if classes else band.half_width)]

        options = {"num_classes": classes, "solver": "cvxpylayers", "constraints": constraints}
        return CutoffLayer(error_rate=0.05, **options)(scores, labels)

    with one_warning("override the target"):
        out = solve(lambda size: size <= 0.1).decide(scores)
    assert (out.accepted & (out.label != labels)).float().mean() > 0.05
    solve(lambda size: size >= 3)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda band: [band.half_width <= nn.Parameter(torch.ones(()))],
        lambda band: [nn.Parameter(torch.ones(())) * band.upper <= 1],
        lambda band: [band.edge <= 1],
    ],
)
def test_constraints_with_a_parameter_or_the_wrong_names_say_so(constraints):
    with pytest.raises(TypeError, match=r"only band\.lower.*plain numbers"):
        CutoffLayer(gamma=1, solver="cvxpylayers", constraints=constraints)
