"""What reaches a model, or its ``calibrate``, is never dropped or paired with other rows."""

import pytest
import torch
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

from tests.catalogue import class_rows, one_warning
from torch_cutoff import SelectiveClassifier, calibrate, refit

LOGITS, LABELS = class_rows(1200, 4)
DATASET = TensorDataset(LOGITS, LABELS)
GROUPS = torch.arange(1200) // 2
TARGET = {"risk": 0.3, "confidence": 0.9}


class Shifted(nn.Module):
    def __init__(self, columns=4):
        super().__init__()
        self.columns = columns

    def forward(self, logits, shift=None, scale=None):
        return logits[:, : self.columns] + (0 if shift is None else shift.float().mean())


def build(scorer=None, kind=SelectiveClassifier):
    return kind(scorer or nn.Identity(), num_classes=4)


def calibrated(scorer=None):
    model = build(scorer)
    model.calibrate([(LOGITS, LABELS)], **TARGET)
    return model


@pytest.mark.parametrize("options", [{"num_classes": 4}, {"num_tasks": 4}, {}])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    "second",
    [torch.ones(1200, 7).long(), torch.full((1200, 4), 2), torch.arange(1200), torch.randn(1200)],
    ids=["mask", "as wide as the logits", "lengths", "covariate"],
)
def test_a_second_input_is_not_taken_for_labels(options, training, second):
    model = SelectiveClassifier(Shifted(4 if options else 1), **options)
    with torch.no_grad():
        labels = LABELS if "num_classes" in options else LOGITS[:, : model.scorer.columns] > 0
        model(LOGITS, labels)
        with pytest.raises(ValueError, match="by keyword"):
            model.train(training)(LOGITS, second)
        with pytest.raises(ValueError, match="by keyword"):
            model(LOGITS, labels, torch.ones(1200, 7))
        out = model(LOGITS, labels, shift=second)
    torch.testing.assert_close(out.score, model.scorer(LOGITS, second).squeeze(1))


def test_export_drops_no_input():
    model, mask = calibrated(Shifted()).eval(), torch.ones(1200, 7)
    with pytest.raises(ValueError, match="by keyword"):
        torch.export.export(model, (LOGITS, mask))
    with one_warning("will ignore its labels"):
        torch.export.export(model, (LOGITS, LABELS))
    program = torch.export.export(model, (LOGITS,), {"shift": mask}).module()
    torch.testing.assert_close(program(LOGITS, shift=2 * mask).score, LOGITS + 2)


def test_a_batch_of_inputs_a_mask_and_labels_is_refused():
    model, mask = build(Shifted()), torch.ones(1200, 7)
    with pytest.raises(ValueError, match="dict batch"):
        model.calibrate([(LOGITS, mask, LABELS)], **TARGET)
    model.calibrate([{"logits": LOGITS, "shift": mask, "labels": LABELS}], **TARGET)
    assert model.certificate.rows == 1200


@pytest.mark.parametrize(
    "loader",
    [
        lambda: DataLoader(DATASET, 100, shuffle=True),
        lambda: DataLoader(DATASET, 100, sampler=data.SubsetRandomSampler(range(1200))),
        lambda: DataLoader(DATASET, 100, sampler=range(1199, -1, -1)),
        lambda: DataLoader(DATASET, 100, sampler=data.DistributedSampler(DATASET, 1, 0)),
        lambda: DataLoader(DATASET, batch_sampler=[range(600, 1200), range(600)]),
        lambda: DataLoader(DATASET, None, sampler=torch.randperm(1200).split(100)),
        lambda: DataLoader(DATASET, 100, num_workers=2, in_order=False),
        lambda: tqdm(DataLoader(DATASET, 100, shuffle=True), disable=True),
        lambda: iter(DataLoader(DATASET, 100, shuffle=True)),
    ],
)
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_identifiers_are_refused_beside_a_loader_that_reorders(loader):
    with pytest.raises(ValueError, match=r"reorders them.*shuffle=False"):
        build().calibrate(loader(), groups=GROUPS, **TARGET)


def test_both_remedies_for_a_loader_that_reorders_give_the_right_rule():
    expected = calibrate(LOGITS, LABELS, groups=GROUPS, **TARGET).edge
    for sampler in (None, data.DistributedSampler(DATASET, 1, 0, shuffle=False)):
        loader = DataLoader(DATASET, 100, sampler=sampler)
        assert torch.equal(build().calibrate(loader, groups=GROUPS, **TARGET).edge, expected)
    rows = [
        {"input": z, "labels": y, "groups": g} for (z, y), g in zip(DATASET, GROUPS, strict=True)
    ]
    assert torch.equal(build().calibrate(DataLoader(rows, 100, True), **TARGET).edge, expected)
    with pytest.raises(ValueError, match="Leave out groups="):
        build().calibrate(DataLoader(rows, 100), groups=GROUPS, **TARGET)


def test_rows_that_are_drawn_with_replacement_certify_nothing():
    loader = DataLoader(DATASET, 100, sampler=data.WeightedRandomSampler(torch.ones(1200), 1200))
    with pytest.raises(ValueError, match="with replacement"):
        build().calibrate(loader, **TARGET)


def test_a_dataset_is_told_to_become_a_loader():
    with pytest.raises(ValueError, match=r"DataLoader\(dataset"):
        build().calibrate(DATASET, **TARGET)
    tasks = TensorDataset(LOGITS, LOGITS + torch.randn(1200, 4) > 0)
    model = SelectiveClassifier(nn.Identity(), num_tasks=4)
    with pytest.raises(ValueError, match=r"DataLoader\(dataset"):
        model.calibrate(tasks, **TARGET)
    with pytest.raises(IndexError, match=r"DataLoader\(dataset"):
        SelectiveClassifier(nn.Flatten(), num_tasks=4).calibrate(tasks, **TARGET)
    model.calibrate(DataLoader(tasks, batch_size=256), **TARGET)
    assert model.certificate.rows == 1200


def test_a_mapping_of_inputs_goes_by_name_only_if_it_names_the_scorers_arguments():
    class TakesMapping(nn.Module):
        def forward(self, batch):
            return batch["logits"]

    expected = calibrate(LOGITS, LABELS, coverage=0.8).edge
    for scorer in (Shifted(), TakesMapping()):
        batches = [({"logits": LOGITS, "shift": torch.zeros(1)}, LABELS)]
        assert torch.equal(build(scorer).calibrate(batches, coverage=0.8).edge, expected)


def test_a_subclass_is_calibrated_as_it_will_run():
    class Doubling(SelectiveClassifier):
        def forward(self, logits):
            return super().forward(2 * logits).accepted

    class Bypassing(SelectiveClassifier):
        def forward(self, logits):
            return self.scorer(2 * logits)

    options = {"coverage": 0.8, "rank_by": "softmax"}
    rule = build(kind=Doubling).calibrate([(LOGITS, LABELS)], **options)
    assert torch.equal(rule.edge, calibrate(2 * LOGITS, LABELS, **options).edge)
    with one_warning("Bypassing.forward.*move that into the scorer"):
        build(kind=Bypassing).calibrate([(LOGITS, LABELS)] * 2, **options)


class FunctionalDropout(nn.Module):
    def forward(self, logits):
        return nn.functional.dropout(logits, 0.5, self.training)


@pytest.mark.parametrize("scorer", [nn.Dropout, FunctionalDropout, lambda: nn.BatchNorm1d(4)])
@pytest.mark.parametrize(
    "how", ["no_grad", "with labels", "compiled", "loaded", "scorer alone", "one part"]
)
def test_a_calibrated_model_in_training_mode_warns_once(scorer, how):
    model = run = calibrated(nn.Sequential(scorer()))
    if how == "compiled":
        torch.compiler.reset()
        run = torch.compile(model, fullgraph=True, backend="eager")
    elif how == "loaded":
        run = build(nn.Sequential(scorer()))
        run.load_state_dict(model.state_dict())
    elif how == "scorer alone":
        model.eval().scorer.train()
    elif how == "one part":
        model.eval()(LOGITS)
        model.eval().scorer[0].train()
    with torch.no_grad(), one_warning(r"training mode.*model.eval\(\)"):
        for _ in range(3):
            run(LOGITS, LABELS if how == "with labels" else None)
    with torch.no_grad():
        calibrated(scorer()).eval()(LOGITS)


def test_training_mode_is_no_cause_to_warn_where_it_changes_nothing():
    with torch.no_grad():
        model = calibrated(nn.Sequential(nn.Identity(), nn.Dropout(0.0)))
        assert torch.equal(model(LOGITS).accepted, model.eval()(LOGITS).accepted)


def test_refit_tells_of_inputs_that_it_would_drop():
    shift = torch.zeros(1200)
    with one_warning("Only the first item"):
        refit(lambda *_: Shifted(), TensorDataset(LOGITS, shift, LABELS), LABELS, coverage=0.8)
    named = data.StackDataset(data.StackDataset(logits=LOGITS, shift=shift), LABELS)
    assert refit(lambda *_: Shifted(), named, LABELS, coverage=0.8).rounds[0].summary.rows == 1200


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_traced_scorer_has_no_python_signature():
    model = calibrated(torch.jit.trace(nn.Sequential(nn.BatchNorm1d(4)).eval(), LOGITS)).eval()
    assert torch.equal(model(LOGITS, LABELS).label, LOGITS.argmax(1))
