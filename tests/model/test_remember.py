"""A confidence from features, on clusters whose unknown class fools the logits."""

import contextlib
import copy
import io
import threading

import numpy as np
import peft
import pytest
import torch
from scipy.stats import binom
from torch import nn

from tests.scorers import top_logit
from torch_cutoff import (
    Certificate,
    ClassRule,
    CutoffLoss,
    Monitor,
    SelectiveClassifier,
    UncertifiableError,
    risk_coverage_curve,
    summarize,
)
from torch_cutoff._calibration import prototypes
from torch_cutoff._runtime import tracing
from torch_cutoff._training.buffers import encode_record
from torch_cutoff.huggingface import WithLoss


def rows(size, unknown=0.0, noise=1.0):
    """Unknown rows lie far off in directions that the head does not read."""
    labels = torch.randint(3, (size,))
    inputs = noise * torch.randn(size, 6) + 4 * torch.eye(6)[labels]
    is_unknown = torch.rand(size) < unknown
    inputs[is_unknown, 3:] += 6
    return inputs, labels.masked_fill(is_unknown, -1)


def build(**options):
    body, head = nn.Linear(6, 6, bias=False), nn.Linear(6, 3, bias=False)
    body.weight.data, head.weight.data = torch.eye(6), 4 * torch.eye(3, 6)
    return SelectiveClassifier(nn.Sequential(body, head), num_classes=3, **options).eval()


@pytest.fixture
def model():
    model = build()
    model.remember([rows(600)])
    model.calibrate([rows(1500)], risk=0.02, confidence=0.9)
    return model


def assert_decides_alike(first, second):
    inputs = rows(50, unknown=0.2)[0]
    torch.testing.assert_close(tuple(first(inputs)), tuple(second(inputs)), atol=1e-3, rtol=1e-5)


def test_the_gate_turns_unknown_rows_away_for_a_twentieth_of_the_rest(model):
    inputs, labels = rows(3000, unknown=0.2)
    summary = summarize(model(inputs), labels, unknown_label=-1)
    assert summary.risk < 0.02
    assert summary.by_class.coverage[:3].mean() == pytest.approx(0.95, abs=0.04)
    monitor = Monitor(model.certificate)
    monitor.update(model(inputs))
    assert monitor.alarm

    model.calibrate([rows(1500)], risk=0.02, confidence=0.9, rank_by="fitted")
    assert summarize(model(inputs), labels, unknown_label=-1).risk > 0.15
    assert torch.equal(
        model.certificate.decide(model(inputs).score).accepted, model(inputs).accepted
    )
    model.remember([rows(600)], gate=None)
    assert model.certificate.valid
    model.calibrate([rows(1500)], risk=0.02)
    assert model(rows(500)[0]).accepted.all()


def test_the_confidence_is_the_manuals_formula():
    model, (train, classes), (inputs, labels) = build(), rows(90), rows(200, noise=1.5)
    labels[inputs[:, 3] > 2] = 0  # errors that only the features foresee
    model.remember([(train, classes)])  # so few rows are all prototypes
    rule = model.calibrate([(inputs, labels)], risk=0.5)
    out = model(inputs)
    cosines = nn.functional.cosine_similarity(inputs[:, None], train, dim=2).double().numpy()
    cosines = cosines.clip(min=0)  # each class is padded with zeros
    nearest = np.c_[*(np.sort(cosines[:, classes == c])[:, -2:].mean(1) for c in range(3))]
    distance, is_top = np.log(1 - nearest + 1e-4), np.eye(3, dtype=bool)[out.label]
    own = distance[is_top]
    trust = distance[~is_top].reshape(-1, 2).min(1) - own
    margin = out.score.detach().double().softmax(1).amax(1).logit().numpy()
    terms = [(1, np.sign(margin) * np.log1p(abs(margin) / 2)), (2, trust), (-1.25, own)]
    expected = sum(k * x / np.sqrt((200 * x.var() + 0.25) / 201) for k, x in terms)
    right = np.sort(own[out.label == labels])
    is_clear = abs(own - (gate := right[-((len(right) + 1) // 20)])) > 1e-5
    assert out.confidence.detach() == pytest.approx(expected, abs=0.01)
    assert rule.edge.isinf().all()
    assert (out.accepted.numpy() == (own <= gate))[is_clear].all()
    assert model.certificate._record["decided"] == out.accepted.sum()
    model.calibrate([(inputs, labels)], coverage=0.99)
    assert model(inputs).accepted.float().mean() >= 0.99  # a coverage has no gate
    assert (
        risk_coverage_curve(out, labels).at_coverage(1).risk
        == (out.label != labels).double().mean()
    )


def test_features_that_only_add_noise_are_left_out():
    model, (inputs, labels) = build(), rows(300, noise=2)
    model.remember([rows(30, noise=2)], gate=None)
    model.calibrate([(inputs, labels)], coverage=0.8)
    out = model(inputs)
    margin = ClassRule(torch.zeros(3)).decide(out.score).confidence
    assert out.confidence[margin.argsort()].diff().min() >= 0


def test_labelled_unknown_rows_teach_it_where_the_gate_cannot():
    model = build()
    model.remember([rows(600)], gate=None)
    model.calibrate([rows(4000, unknown=0.2)], risk=0.02, confidence=0.9, unknown_label=-1)
    inputs, labels = rows(3000, unknown=0.2)
    summary = summarize(model(inputs), labels, unknown_label=-1)
    assert summary.risk < 0.025
    assert summary.coverage > 0.77


@pytest.mark.parametrize("groups", [None, torch.arange(700) // 2], ids=["rows", "groups"])
def test_the_guarantee_holds(groups):
    model, (inputs, labels), risks = build(), rows(3000, noise=2), []
    model.remember([rows(90, noise=2)])
    memory = model.cutoff.memory
    memory.prototypes = memory.prototypes[:, :48]  # the rest are padding
    for drawn in torch.randint(3000, (30, 700)):
        with contextlib.suppress(UncertifiableError):
            model.calibrate(
                [(inputs[drawn], labels[drawn])], risk=0.1, confidence=0.8, groups=groups
            )
            risks.append(summarize(model(inputs), labels).risk)
    assert len(risks) > 10
    assert np.sum(np.array(risks) > 0.1) <= binom.ppf(0.99, 30, 0.2)
    assert np.mean(risks) > 0.04


def test_a_long_stream_is_sampled_evenly_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(prototypes, "PROTOTYPES", 60)
    reservoir, held = prototypes.Reservoir(2), []
    for step in range(40):  # sorted, as a folder of images is
        features = torch.eye(4)[step // 10] + torch.randn(1000, 4) / 100
        reservoir.add(
            features, torch.full((1000,), step // 20), torch.full((1000,), 1 + step // 30)
        )
        held.append(sum(len(part.labels) for part in reservoir.parts))
    shares = (reservoir.prototypes() > 0.99).float().mean(1)
    assert max(held) <= 2 * 240 + prototypes.SPARE_ROWS
    assert (shares.sum(1) == 1).all()
    assert (shares[0, :2].min() > 0.2) and (shares[1, 2:].min() > 0.1)
    sampled = reservoir.parts[0].features.mean(0) * 2
    assert sampled.tolist() == pytest.approx([1 / 2, 1 / 2, 1 / 3, 2 / 3], abs=0.1)


def test_it_is_saved_copied_and_replaced_with_the_model(model):
    fresh, file = build(), io.BytesIO()
    plain = copy.deepcopy(fresh.state_dict())
    assert not any("memory" in key for key in plain)
    fresh.load_state_dict(model.state_dict())
    torch.save(model, file)
    for other in (
        fresh,
        copy.deepcopy(model),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        assert_decides_alike(model, other)
        assert other.certificate.valid
    wrapped = WithLoss(model).eval()
    assert torch.equal(wrapped(input=torch.eye(6))["accepted"], model(torch.eye(6)).accepted)
    assert not model.scorer[1]._forward_pre_hooks
    with pytest.warns(UserWarning, match="replaces the calibrated band"):
        fresh.load_state_dict(plain)
    assert fresh.state_dict().keys() == plain.keys()


@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_without_its_prototypes_it_abstains_and_bad_ones_change_nothing(model):
    state, fresh = model.state_dict(), build()
    for changes, message in [
        ({"cutoff.memory.record": encode_record({"version": 2}, 99)}, "Upgrade"),
        ({"cutoff.memory.record": state["cutoff.memory.record"] / 2}, "damaged"),
    ]:
        with pytest.raises((RuntimeError, ValueError), match=message):
            fresh.load_state_dict(state | changes)
        assert fresh.certificate is None
    fresh.load_state_dict({key: value for key, value in state.items() if "memory" not in key})
    with pytest.warns(UserWarning, match="needs prototypes"):
        assert not fresh(rows(50)[0]).accepted.any()
    assert not fresh.certificate.valid


@pytest.mark.parametrize("name", ["prototypes", "weights", "gate"])
def test_the_fingerprint_covers_it(model, name):
    getattr(model.cutoff.memory, name).mul_(0.99)
    assert "its prototypes or the band has changed" in " ".join(str(model.certificate).split())


def test_remembering_again_or_training_is_noticed(model):
    rule = model.cutoff.band
    model.calibrate([rows(500)], coverage=0.5, rank_by="softmax")
    model.cutoff.band = rule
    assert model(rows(500)[0]).accepted.float().mean() > 0.9
    model.calibrate([rows(500)], risk=0.05)
    with pytest.warns(UserWarning, match="old prototypes"):
        model.remember([rows(600)])
    assert not model.certificate.valid
    with pytest.raises(ValueError, match="other prototypes"):
        model.cutoff.band = rule

    inputs, labels = rows(200)
    with pytest.warns(UserWarning, match="no longer valid"):
        CutoffLoss()(model.train()(inputs, labels), labels).backward()
    torch.optim.SGD(model.parameters(), lr=1).step()
    out = model.eval()(inputs)
    assert torch.equal(model.cutoff.band.decide(out.score).confidence, out.confidence)
    with pytest.warns(UserWarning, match="changed since model.remember"):
        model.calibrate([rows(500)], risk=0.05)


def test_certifying_on_the_remembered_rows_warns():
    model, (inputs, labels) = build(), rows(600)
    labels[:9] = -100
    model.remember([(inputs, labels)])
    batches = [(inputs[part], labels[part]) for part in torch.randperm(600).split(64)]
    with pytest.warns(UserWarning, match="voids the promise"):
        model.calibrate(batches, risk=0.05, confidence=0.9)
    model.calibrate(batches, risk=0.05, confidence=0.9, rank_by="fitted")


def test_logits_alone_are_refused_but_the_certificate_saves(model, tmp_path):
    model.certificate.save(tmp_path)
    loaded = Certificate.load(tmp_path)
    assert loaded.valid
    assert "prototypes" in str(loaded)
    assert "has a gate" in " ".join(str(loaded).split())
    for rule in (model.cutoff.band, model.certificate, loaded, loaded.rule):
        with pytest.raises(ValueError, match="cannot decide logits alone"):
            rule.decide(torch.randn(4, 3))
    with pytest.raises(ValueError, match="Leave out rank_by"):
        Certificate.load(tmp_path, rank_by=top_logit)


def test_casts_autocast_and_other_devices(model, monkeypatch):
    inputs = rows(50)[0].bfloat16()
    for cast in (torch.float64, torch.bfloat16):
        other = copy.deepcopy(model).to(cast)
        torch.testing.assert_close(
            other.cutoff.memory.state_dict(), model.cutoff.memory.state_dict()
        )
        expected = model(inputs.float()).confidence
        torch.testing.assert_close(
            other(inputs.to(cast)).confidence.float(), expected, atol=1e-3, rtol=0
        )
        other.calibrate([(rows(500)[0].to(cast), rows(500)[1])], coverage=0.5)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(model(inputs.float()).confidence, expected)
    model.scorer.to("meta")
    monkeypatch.setattr(tracing, "_has_values", lambda tensor: True)
    assert model(inputs.float().to("meta")).accepted.is_meta


@pytest.mark.filterwarnings("ignore:.*LeafSpec")  # from inside torch
def test_it_compiles_and_exports(model, tmp_path):
    import onnxruntime

    torch.compiler.reset()  # an earlier test may have marked our functions as breaking the graph
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    hooks = model.scorer[1]._forward_pre_hooks
    assert_decides_alike(compiled, model)
    assert model.scorer[1]._forward_pre_hooks is hooks or torch.__version__ < "2.13"
    inputs, batch = rows(9, unknown=0.3)[0], ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (inputs[:4],), dynamic_shapes=batch)
    assert_decides_alike(program.module(), model)
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": inputs.numpy()})
    assert found[3] == pytest.approx(model(inputs).confidence.detach().numpy(), abs=1e-3)


@pytest.mark.parametrize("part", ["model", "scorer"])
def test_what_was_compiled_before_remembering(part):
    torch.compiler.reset()
    model = build()
    model.calibrate([rows(50)], coverage=0.8)
    if part == "model":
        model.compile(backend="eager")
    else:
        model.scorer = torch.compile(model.scorer, backend="eager")
    with torch.no_grad():
        model(rows(50)[0])
    model.remember([rows(50)])
    model.calibrate([rows(50)], coverage=0.8)
    plain = build()
    plain.load_state_dict({k.replace("_orig_mod.", ""): v for k, v in model.state_dict().items()})
    with torch.no_grad():
        if part == "scorer":  # its graph cannot notice a new hook
            with pytest.raises(ValueError, match=r"torch.compiler.reset\(\)"):
                model(rows(50)[0])
            torch.compiler.reset()
        assert_decides_alike(model, plain)


def test_threads_keep_their_features_apart(model):
    inputs, found = [rows(20)[0], rows(20, unknown=1)[0]], {}
    expected, meeting = [model(x).confidence for x in inputs], threading.Barrier(2, timeout=30)
    for module in model.scorer:  # both threads pass the head while both are listening
        module.register_forward_hook(lambda *_: (meeting.wait() and None) or None)
    threads = [
        threading.Thread(target=lambda i=i: found.update({i: model(inputs[i])})) for i in (0, 1)
    ]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    torch.testing.assert_close([found[0].confidence, found[1].confidence], expected)


class HeadFirst(nn.Module):
    """Its head is registered before a layer of the same width, and one that never runs."""

    def __init__(self):
        super().__init__()
        self.head, self.body, self.unused = nn.Linear(3, 3), nn.Linear(6, 3), nn.Linear(6, 3)

    def forward(self, inputs):
        return self.head(self.body(inputs).relu())


def test_it_finds_the_head_or_takes_the_named_one():
    config = peft.LoraConfig(r=1, target_modules=["head"])
    adapted, scorer = peft.get_peft_model(HeadFirst(), config), HeadFirst()
    for network, layer, name, width in [
        (scorer, None, "head", 3),
        (scorer, "body", "body", 6),
        (scorer, scorer.body, "body", 6),
        (nn.Linear(6, 3), None, "", 6),
        (adapted, None, "base_model.model.head", 3),
    ]:
        model = SelectiveClassifier(network, num_classes=3)
        model.remember([rows(60)], layer=layer)
        memory = model.cutoff.memory
        assert (memory.source.head, memory.prototypes.shape[2], model.training) == (
            name,
            width,
            True,
        )


@pytest.mark.parametrize("kind", ["tokens", "pixels"])
def test_every_position_has_its_own_features(kind):
    flat, head = build(), nn.Conv1d(6, 3, 1, bias=False)
    head.weight.data = flat.scorer[1].weight.data[..., None]
    dense = build(class_dim=-1) if kind == "tokens" else SelectiveClassifier(head, num_classes=3)

    def shaped(inputs):
        return inputs.view(-1, 5, 6) if kind == "tokens" else inputs.view(-1, 5, 6).mT

    (train, classes), (inputs, labels) = rows(100), rows(200)
    classes[:10] = -100
    flat.remember([(train, classes)])
    flat.calibrate([(inputs, labels)], coverage=0.8)
    dense.remember([(shaped(train), classes.view(-1, 5))], layer=None if kind == "tokens" else head)
    dense.calibrate([(shaped(inputs), labels.view(-1, 5))], coverage=0.8)
    assert torch.equal(dense.eval()(shaped(train)).accepted.flatten(), flat(train).accepted)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"batches": []}, "no rows"),
        ({"batches": [(torch.full((4, 6), torch.nan), [0, 1, 2, 0])]}, "must be finite"),
        ({"batches": [(torch.ones(2, 6), [0, 3])]}, "class indices"),
        ({"layer": "fc"}, "has no layer 'fc'"),
        ({"layer": nn.ReLU()}, "no part of the scorer"),
        ({"layer": 1}, "must be a module"),
        ({"gate": 95}, "gate must be in"),
    ],
)
def test_bad_input_changes_nothing(model, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.remember(**{"batches": [rows(60)]} | arguments)
    assert model.certificate.valid


def test_models_that_cannot_remember_and_too_few_rows():
    pooled = nn.Sequential(
        nn.Unflatten(1, (2, 3)), nn.Linear(3, 3), nn.MaxPool2d((2, 1)), nn.Flatten()
    )
    for model, options, message in [
        (SelectiveClassifier(nn.Linear(6, 1)), {}, "num_classes=2"),
        (build(rank_by=top_logit), {}, "no effect"),
        (SelectiveClassifier(nn.Identity(), num_classes=6), {}, "no linear layer"),
        (SelectiveClassifier(HeadFirst(), num_classes=3), {"layer": "unused"}, "did not call"),
        (SelectiveClassifier(pooled, num_classes=3), {}, "for each row of the logits"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.remember([rows(60)], **options)
    model = build()
    with pytest.raises(ValueError, match="remember first"):
        model.calibrate([rows(60)], risk=0.1, rank_by="features")
    with pytest.warns(UserWarning, match=r"no rows to remember, such as \[2\]"):
        model.remember([(rows(3)[0], [0, 1, 1])])
    with pytest.warns(UserWarning, match="No row is gated"):
        model.calibrate([rows(50, noise=0.1)], risk=0.3, confidence=0.8)


@pytest.mark.parametrize("rank_by", ["features", "softmax"])
def test_it_decides_alike_where_the_kind_of_confidence_cannot_be_read(model, rank_by, monkeypatch):
    model.calibrate([rows(500)], risk=0.05, rank_by=rank_by)
    unread = copy.deepcopy(model)
    monkeypatch.setattr(unread.cutoff, "_known_meaning", lambda: None)
    assert_decides_alike(model, unread)
