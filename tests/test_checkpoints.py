"""Files saved by released versions. Never regenerate one: add another for a new format."""

import io
import pickle
import pickletools
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torch_cutoff
from tests.scorers import Scaled, Tempered, top_logit, with_adapters
from torch_cutoff import (
    Certificate,
    CutoffLayer,
    Monitor,
    RefitError,
    SelectiveClassifier,
    UncertifiableError,
    huggingface,
    summarize,
)

FOLDER = Path(__file__).parent / "checkpoints"


@pytest.mark.parametrize("solver", ["exact", "cvxpylayers"])
def test_version_1_state_dict(solver):
    model = SelectiveClassifier(torch.nn.Linear(2, 1), CutoffLayer(gamma=1, solver=solver))
    model.load_state_dict(torch.load(FOLDER / "version1.pt", weights_only=True))
    out = model.eval()(torch.tensor([[0.0, 1.0], [0.0, 0.0], [2.0, 0.0]]))
    assert out.score.tolist() == [-1.5, 0.5, 2.5]
    assert out.band == (-0.25, 1.5)
    assert out.sign.tolist() == [-1, 0, 1]


def test_version_1_pickled_modules():
    model, criterion = torch.load(FOLDER / "version1_modules.pt", weights_only=False)
    inputs, labels = torch.randn(20, 2), torch.arange(20) < 10
    assert model.eval()(inputs).band == (-0.25, 1.5)
    assert criterion(model.train()(inputs, labels), labels).isfinite()


def test_version_1_exported_programs():
    inputs = torch.tensor([[0.0, 1.0], [0.0, 0.0], [2.0, 0.0]])
    out = torch.export.load(FOLDER / "version1_eval.pt2").module()(inputs)
    assert out.sign.tolist() == [-1, 0, 1]
    inputs, labels = torch.randn(40, 2), torch.arange(40) < 20
    out = torch.export.load(FOLDER / "version1_training.pt2").module()(inputs, labels)
    expected = SelectiveClassifier(torch.nn.Identity())(out.score, labels)
    torch.testing.assert_close(out.band, expected.band)


def test_version_1_pickled_results_and_options():
    old = torch.load(FOLDER / "version1_objects.pt", weights_only=False)
    assert [float(edge) for edge in old["float64"].cutoff.band] == [0.1, 0.7]
    assert old["float64"].certificate is None
    assert old["untrained"].cutoff.band.lower.isnan()
    assert "miss_rate=0.1, false_alarm_rate=0.2" in repr(old["rates"])
    old["tasks"](torch.randn(30, 2), torch.rand(30, 2) < 0.5).half_width.sum().backward()
    assert old["tasks"].gamma.grad > 0
    assert old["summary"].coverage == old["metric"].compute()["coverage"] == 5 / 8
    assert "62.5%" in str(old["summary"])
    assert old["curve"].elbow() == old["point"]
    assert (old["interval"].estimate, old["duals"].band) == (3.5, (2, 5))
    assert old["refit"].rounds[0].summary.rows == 40
    assert old["refit"].reason is None and str(old["refit"]).startswith("RefitResult(scorer=")


VERSION_2_MODELS = {
    "two classes": lambda: SelectiveClassifier(nn.Linear(4, 1)),
    "fitted": lambda: SelectiveClassifier(nn.Linear(4, 4), num_classes=4),
    "own function": lambda: SelectiveClassifier(nn.Identity(), num_classes=4, rank_by=top_logit),
    "tokens": lambda: SelectiveClassifier(nn.Identity(), num_classes=4, class_dim=-1),
    "extra state": lambda: SelectiveClassifier(Tempered(), num_classes=4),
    "unsaved buffer": lambda: SelectiveClassifier(Scaled(), num_classes=4),
    "adapters": lambda: SelectiveClassifier(with_adapters(4), num_classes=4),
}


@pytest.fixture(scope="module")
def version2():
    """Inputs, and each model's ``state_dict`` and the decisions that it made of them."""
    return torch.load(FOLDER / "version2.pt", weights_only=True)


def assert_decides_as_before(model, name, version2):
    expected = version2["decisions"][name]
    inputs = version2["inputs"].view(-1, 5, 4) if name == "tokens" else version2["inputs"]
    torch.testing.assert_close(tuple(model(inputs)), tuple(expected))


@pytest.mark.parametrize("name", VERSION_2_MODELS)
def test_version_2_state_dicts(name, version2):
    model = VERSION_2_MODELS[name]().eval()
    model.load_state_dict(version2["states"][name])
    assert_decides_as_before(model, name, version2)
    assert model.certificate.valid
    assert "With 90% confidence" in str(model.certificate)


def test_version_2_pickled_objects(version2):
    old = torch.load(FOLDER / "version2_objects.pt", weights_only=False)
    inputs = version2["inputs"]
    labels = inputs.argmax(1)
    for name, model in old["models"].items():
        assert_decides_as_before(model, name, version2)
        assert model.certificate.valid
    assert old["certificate"].valid
    assert str(old["certificate"]) == str(old["models"]["fitted"].certificate)
    for estimator, guesses, accepted in old["estimators"].values():
        assert (estimator.predict(inputs.numpy()) == guesses).all()
        assert (estimator.accepts(inputs.numpy()) == accepted).all()
    assert old["summary"].coverage == pytest.approx(old["metric"].compute()["coverage"])
    assert old["curve"].evaluate(inputs, labels).aurc == 0
    assert old["refit"].scorer(inputs.numpy()).shape == (40, 4)
    assert old["convex"](torch.arange(4.0), [0, 1, 0, 1]) == (1, 2)
    out = old["with loss"].eval()(input=inputs, labels=labels)
    assert torch.equal(out["accepted"], version2["decisions"]["fitted"].accepted)
    with pytest.warns(UserWarning, match="no longer valid"):
        assert old["criterion"](old["models"]["fitted"].train()(inputs, labels), labels) > 0


def test_a_pickled_certificate_that_kept_its_models_method_decides():
    old = torch.load(FOLDER / "version2_certificate.pt", weights_only=False)
    assert old["certificate"].valid
    assert torch.equal(old["certificate"].decide(old["scores"]).accepted, old["accepted"])


@pytest.mark.parametrize(("kind", "name"), [("two", "two classes"), ("many", "fitted")])
def test_version_2_exported_programs(kind, name, version2):
    program = torch.export.load(FOLDER / f"version2_{kind}_eval.pt2").module()
    assert_decides_as_before(program, name, version2)

    classes = 4 if kind == "many" else None
    labels = torch.randint(4, (40,)) if classes else torch.arange(40) < 20
    program = torch.export.load(FOLDER / f"version2_{kind}_training.pt2").module()
    out = program(version2["inputs"], labels)
    expected = SelectiveClassifier(nn.Identity(), num_classes=classes)(out.score, labels)
    torch.testing.assert_close(tuple(out), tuple(expected))


@pytest.mark.parametrize(
    "name", ["fitted", "probabilities", "tasks", "answers", "model", "function"]
)
def test_version_1_certificate_files(name):
    folder = FOLDER / "certificate1"
    scores, label, accepted = torch.load(folder / "decisions.pt", weights_only=True)[name]
    rank_by = top_logit if name == "function" else None
    certificate = Certificate.load(folder / f"{name}.json", rank_by=rank_by)
    out = certificate.decide(scores)
    assert certificate.valid
    assert certificate.rows == 3000
    assert torch.equal(out.label, label)
    assert torch.equal(out.accepted, accepted)


def test_version_1_prototypes_and_their_certificate():
    folder = FOLDER / "features1"
    state, inputs, expected = torch.load(folder / "state.pt", weights_only=True)
    scorer = nn.Sequential(nn.Linear(2, 4), nn.Linear(4, 3))
    model = SelectiveClassifier(scorer, num_classes=3).eval()
    model.load_state_dict(state)
    for each in (model, torch.load(folder / "model.pt", weights_only=False)):
        torch.testing.assert_close(tuple(each(inputs)), tuple(expected), atol=1e-2, rtol=0)
        assert each.certificate.valid
    statement = str(Certificate.load(folder)).split("Valid")[0]
    assert str(model.certificate).startswith(statement)


def test_version_1_monitors():
    folder = FOLDER / "features1"
    _, _, out = torch.load(folder / "state.pt", weights_only=True)
    for monitor in (Monitor.load(folder), torch.load(folder / "monitor.pt", weights_only=False)):
        assert not monitor.alarm
        assert "of 40 rows without labels" in " ".join(str(monitor).split())
        monitor.update(out, torch.full((40,), -1))
        assert monitor.alarm


def test_a_version_1_monitor_of_tasks_and_groups_goes_on_as_it_would_have():
    def findings(text):
        return str(text).split("\nThe shares are")[0].split("\nEach share is")[0]

    old = torch.load(FOLDER / "monitor1" / "tasks.pt", weights_only=False)
    out, labels, groups = old["update"]
    for monitor in (Monitor.load(FOLDER / "monitor1" / "tasks.json"), pickle.loads(old["pickled"])):
        assert findings(monitor) == findings(old["text"])
        with pytest.raises(ValueError, match="earlier update"):  # where it was written as 7.0
            monitor.update(out, labels, groups=[7] * len(groups))
        monitor.update(out, labels, groups=groups)
        assert findings(monitor) == findings(old["later"])


def test_a_certificate_with_codes_and_a_survey_and_its_version_2_monitor():
    folder = FOLDER / "names1"
    old = torch.load(folder / "rest.pt", weights_only=False)
    scores, labels = old["rows"]
    loaded = Certificate.load(folder), Monitor.load(folder)
    for certificate, monitor in (loaded, pickle.loads(old["pickled"])):
        out = certificate.decide(scores)
        monitor.update(out, labels)
        assert out.accepted.equal(old["accepted"]) and not monitor.alarm
        assert monitor._state.watches[0].passed == 630
        with pytest.warns(UserWarning, match="is for logits"):
            certificate.decide(scores[:50].sigmoid())
    model = SelectiveClassifier(nn.Identity())
    model.load_state_dict(old["state"])
    assert model.certificate.valid and model.certificate.classes == ("well", "ill")


def test_a_certificate_for_subgroups_with_its_monitor_and_its_model():
    folder = FOLDER / "subgroups1"
    old = torch.load(folder / "rest.pt", weights_only=False)
    (scores, labels, by), model = old["rows"], SelectiveClassifier(nn.Identity()).eval()
    model.load_state_dict(old["state"])
    loaded = Certificate.load(folder), Monitor.load(folder), model
    for certificate, monitor, model in (loaded, pickle.loads(old["pickled"])):
        out = certificate.decide(scores, by=by)
        assert out.label.equal(old["positive"]) and model(scores, by=by).label.equal(out.label)
        assert model.certificate.valid and summarize(out, labels, by=by) == old["summaries"]
        monitor.update(out, labels, by=by)
        assert monitor._state.watches[8].passed == 200


@pytest.fixture
def with_subgroups():
    return torch.load(FOLDER / "subgroups1" / "models.pt", weights_only=False)


@pytest.mark.parametrize("kind", ["classes", "precision", "tasks"])
def test_models_for_subgroups_and_their_own_certificates(kind, with_subgroups):
    scores, _, by = with_subgroups["rows"]
    certificate, state, (label, accepted), _ = with_subgroups["models"][kind]
    options = {"num_tasks" if kind == "tasks" else "num_classes": 3}
    loaded = SelectiveClassifier(nn.Identity(), **options).eval()
    loaded.load_state_dict(state)
    for decide in (certificate.decide, certificate._model, loaded):
        out = decide(scores, by=by)
        assert out.label.equal(label) and out.accepted.equal(accepted)
    assert certificate.valid and loaded.certificate.valid
    assert accepted.any() and certificate.subgroups[9] is None


def test_a_metric_with_its_certificate_and_summaries_by_subgroup(with_subgroups):
    metric, shares = with_subgroups["metric"]
    metric.update(*with_subgroups["rows"][:2])  # the same rows again leave every share as it was
    torch.testing.assert_close(metric.compute(), shares)
    summaries, by_class = with_subgroups["summaries"]
    torch.testing.assert_close(summaries[0].by_class, by_class, equal_nan=True)


def test_a_model_with_its_table_of_edges_and_classes_with_their_names(with_subgroups):
    model, by_class = torch.load(FOLDER / "subgroups1" / "table.pt", weights_only=False)
    scores, _, by = with_subgroups["rows"]
    _, accepted = with_subgroups["models"]["classes"][2]
    assert model(scores, by=by).accepted.equal(accepted) and model.certificate.valid
    assert list(by_class.to_frame().index) == ["a", "b", "c"]


def test_a_refit_with_a_precomputed_kernel(with_subgroups):
    pickled, kernel, scores = with_subgroups["kernel"]
    np.testing.assert_allclose(pickle.loads(pickled).scorer(kernel.numpy()), scores)


def test_a_half_labelled_pool_and_a_refit_with_its_reason():
    old = torch.load(FOLDER / "subgroups1" / "rest.pt", weights_only=False)
    scores, plan = old["rows"][0], {"correct": old["grades"], "risk": 0.2, "budget": 100}
    assert torch_cutoff.rows_to_label(scores, **plan, round_size=20).equal(old["next"])
    saved = Certificate.load(FOLDER / "subgroups1" / "pool.json")
    assert torch_cutoff.certify(scores, **plan).rule == saved.rule
    result, text = old["refit"]
    assert str(result) == text and len(result.suspects) == len(result.suggested) > 0


def test_a_served_folder_with_prototypes():
    served = huggingface.SelectivePipeline.from_pretrained(FOLDER / "served1", device="cpu")
    assert served(["pay", "late", "back", "the"]) == ["billing", "delivery", "returns", None]


def test_a_certificate_from_before_the_monitor_can_be_watched_with_labels():
    certificate = Certificate.load(FOLDER / "certificate1" / "answers.json")
    monitor, out = Monitor(certificate), certificate.decide(torch.ones(30))
    with pytest.raises(ValueError, match="needs labels"):
        monitor.update(out)
    monitor.update(out, correct=[False] * 30)
    assert monitor.alarm


@pytest.mark.parametrize("name", VERSION_2_MODELS)
def test_a_version_2_models_certificate_saves_as_text(name, version2, tmp_path):
    model = VERSION_2_MODELS[name]().eval()
    model.load_state_dict(version2["states"][name])
    model.certificate.save(tmp_path)
    expected = version2["decisions"][name]
    out = Certificate.load(tmp_path, rank_by=model.cutoff.rank_by).decide(expected.score)
    assert torch.equal(out.accepted, expected.accepted)


@pytest.fixture
def results():
    """One of each kind of object that the other files lack, beside what it did when saved."""
    return torch.load(FOLDER / "version2_results.pt", weights_only=False)


def figures_in(text):
    return {figure.replace(",", "") for figure in re.findall(r"-?\d+(?:[.,]\d+)*%?", str(text))}


def test_pickled_certificates_print_and_decide_as_they_did(results):
    for certificate, was_valid, text in results["printed"].values():
        assert isinstance(certificate, Certificate)
        # Its words may change from release to release, but no figure may be lost.
        assert certificate.valid == was_valid
        assert figures_in(text) <= figures_in(certificate)
    for certificate, scores, accepted in results["deciding"].values():
        assert certificate.valid
        assert torch.equal(certificate.decide(scores).accepted, accepted)
    for name, message in {
        "without its function": "rank_by=function",
        "features": "cannot decide logits alone",
        "model with features": "cannot decide logits alone",
        "changed model": "has changed since",
    }.items():
        with pytest.raises(ValueError, match=message):
            results["printed"][name][0].decide(results["logits"])


def test_pickled_layers_keep_what_they_knew_of_their_buffers(results):
    logits, (model, rule, accepted) = results["logits"], results["features"]
    assert torch.equal(model(logits).accepted, accepted)
    model.cutoff.band = rule
    assert torch.equal(model(logits).accepted, accepted)
    model, accepted = results["trained"]
    assert torch.equal(model(logits).accepted, accepted)
    assert [edge.item() for edge in results["float64"](torch.zeros(1)).band] == [0.1, 0.7]


def test_pickled_errors_summaries_and_functions(results):
    assert [str(error) for error, _ in results["errors"]] == [text for _, text in results["errors"]]
    uncertifiable, *_, stopped = (error for error, _ in results["errors"])
    assert isinstance(uncertifiable, UncertifiableError) and uncertifiable.rows_needed > 30
    assert isinstance(stopped, RefitError) and stopped.scorer is top_logit
    summaries, text, by_class = results["summaries"]
    assert str(summaries) == text
    torch.testing.assert_close(summaries[1].by_class, by_class)
    for name, function in results["functions"].items():
        assert function is getattr(huggingface if name == "cutoff_loss" else torch_cutoff, name)


def test_pickled_parts_of_the_hugging_face_adapter(results):
    pipeline, answers = results["pipeline"]
    assert pipeline(results["logits"].tolist()) == answers
    mask, array = results["masks"]
    assert not mask.new_full((2,), -100).any()
    assert not np.full_like(array, -100).any()


def test_a_pickled_estimators_certificate(results):
    pickled, accepted = results["estimator"]
    estimator = pickle.loads(pickled)
    scores = estimator.decide(results["logits"].numpy()).score
    assert estimator.certificate_.valid
    assert torch.equal(estimator.certificate_.decide(scores).accepted, accepted)


def test_every_path_that_a_pickle_may_hold_leads_to_its_object():
    for line in (FOLDER / "pickled_paths.txt").read_text().splitlines():
        path, name = line.split()
        found = pickle.Unpickler(io.BytesIO()).find_class(path, name)
        assert found.__name__ == name
        assert found is getattr(torch_cutoff, name, found)


@pytest.mark.parametrize(
    "file",
    [
        "version1_objects.pt",
        "version2_objects.pt",
        "version2_results.pt",
        "features1/monitor.pt",
        "subgroups1/rest.pt",
        "subgroups1/models.pt",
        "subgroups1/table.pt",
    ],
)
@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_new_pickles_name_no_module_that_may_move(file):
    pickled = pickle.dumps(torch.load(FOLDER / file, weights_only=False), protocol=2)
    named = (text for op, text, _ in pickletools.genops(pickled) if op.name == "GLOBAL")
    private = {text.split()[0] for text in named if text.startswith("torch_cutoff._")}
    assert private == {"torch_cutoff._released"}


def test_a_whole_model_loads_with_its_public_classes_allowed():
    model, file = SelectiveClassifier(nn.Identity(), num_classes=3), io.BytesIO()
    model.cutoff.band = torch_cutoff.ClassRule(torch.ones(3))
    torch.save(model, file)
    with torch.serialization.safe_globals([SelectiveClassifier, CutoffLayer, nn.Identity]):
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert loaded.eval()(3 * torch.eye(3)).accepted.all()


def test_a_loss_for_a_target_with_its_running_counts():
    state, pickled, (scores, labels), expected = torch.load(
        FOLDER / "target1.pt", weights_only=False
    )
    resumed = torch_cutoff.CutoffLoss(npv=0.9, false_alarm_rate=0.1)
    resumed.load_state_dict(state)
    for criterion in (resumed, pickled):
        torch.testing.assert_close(criterion.reach, expected)
        assert criterion(scores.requires_grad_(), labels).isfinite()
