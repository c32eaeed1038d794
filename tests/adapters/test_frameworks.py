"""Against the real libraries, on tiny models."""

import lightning
import pytest
import safetensors.torch
import torch
import transformers
from torch import nn
from torch.nn.parallel.scatter_gather import gather
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import AUROC, MetricCollection

from tests.catalogue import class_rows, logistic_rows, mlp
from torch_cutoff import Band, CutoffLayer, CutoffLoss, SelectiveClassifier, summarize
from torch_cutoff.huggingface import WithLoss
from torch_cutoff.metrics import SelectiveMetrics

INPUTS, LABELS = logistic_rows(256)
LOADER = DataLoader(TensorDataset(INPUTS, LABELS.long()), 64)
chatty = pytest.mark.filterwarnings("ignore")


def bert(kind, classes):
    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 16,
    }
    return kind(transformers.BertConfig(vocab_size=12, num_labels=classes, **sizes))


@chatty
@pytest.mark.parametrize("task", ["two classes", "tokens"])
def test_trainer_evaluates_resumes_and_keeps_the_best(task, tmp_path):
    tokens = torch.randint(12, (128, 6))
    if task == "tokens":
        labels, options = (
            (tokens % 3).masked_fill(tokens == 11, -100),
            {"num_classes": 3, "class_dim": -1},
        )
    else:
        labels, options = tokens[:, 0] % 2, {}
    kind = (
        transformers.BertForTokenClassification
        if options
        else transformers.BertForSequenceClassification
    )
    rows = [{"input_ids": x, "labels": y, "note": 0} for x, y in zip(tokens, labels, strict=True)]

    def train(epochs, **resume):
        model = SelectiveClassifier(bert(kind, options.get("num_classes", 2)), **options)
        arguments = transformers.TrainingArguments(
            tmp_path,
            num_train_epochs=epochs,
            learning_rate=0.02,
            per_device_train_batch_size=32,
            per_device_eval_batch_size=64,
            eval_strategy="epoch",
            save_strategy="epoch",
            load_best_model_at_end=True,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        trainer = transformers.Trainer(
            WithLoss(model), arguments, train_dataset=rows, eval_dataset=rows
        )
        trainer.train(**resume)
        return model, trainer

    train(2)
    model, trainer = train(6, resume_from_checkpoint=True)
    assert trainer.state.best_global_step > 8
    assert trainer.evaluate()["eval_loss"] == pytest.approx(trainer.state.best_metric)
    model.calibrate(trainer.get_eval_dataloader(), coverage=0.8)
    safetensors.torch.save_model(model, tmp_path / "model.safetensors")
    fresh = SelectiveClassifier(bert(kind, options.get("num_classes", 2)), **options).eval()
    safetensors.torch.load_model(fresh, tmp_path / "model.safetensors")
    assert fresh.certificate.valid
    assert summarize(fresh(input_ids=tokens), labels).accuracy_decided > 0.9


@chatty
def test_from_pretrained_with_and_without_the_layers_keys(tmp_path):
    class Selective(transformers.BertForSequenceClassification):
        def __init__(self, config):
            super().__init__(config)
            self.cutoff = CutoffLayer(gamma=1)

    bert(transformers.BertForSequenceClassification, 2).save_pretrained(tmp_path / "plain")
    model = Selective.from_pretrained(tmp_path / "plain")
    assert model.cutoff.band.lower.isnan()
    model.cutoff.band = Band(-1.0, 2.0)
    model.save_pretrained(tmp_path / "banded")
    assert Selective.from_pretrained(tmp_path / "banded").cutoff.band == (-1, 2)


@chatty
def test_lightnings_default_trainer_with_logging_averaging_and_calibration(tmp_path):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.criterion = (
                SelectiveClassifier(nn.Sequential(nn.BatchNorm1d(5), mlp())),
                CutoffLoss(),
            )
            self.risk = SelectiveMetrics(measure="risk")
            self.both = MetricCollection(
                {"auroc": AUROC("binary"), "coverage": SelectiveMetrics(measure="coverage")}
            )

        def training_step(self, batch):
            return self.criterion(self.model(*batch), batch[1])

        def validation_step(self, batch):
            out = self.model(batch[0])
            self.risk.update(out, batch[1])
            self.both.update(out.score, batch[1], decision=out)
            self.log("loss", self.criterion(out, batch[1]))
            self.log("risk", self.risk)
            self.log_dict(self.both)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.03)

    module = Module()
    averaging = lightning.pytorch.callbacks.WeightAveraging()
    trainer = lightning.Trainer(
        max_epochs=5,
        callbacks=[averaging],
        default_root_dir=tmp_path,
        accelerator="cpu",
        logger=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, LOADER, LOADER)
    logged = trainer.callback_metrics
    assert logged["loss"] < 0.6 < logged["auroc"]
    assert logged["risk"] < 0.2 < logged["coverage"] < 1
    module.model.calibrate(LOADER, coverage=0.8)
    trainer.validate(module, LOADER)
    assert module.model.certificate.valid


@pytest.mark.parametrize("classes", [None, 3])
def test_no_band_abstains_with_one_warning_best_guesses_and_a_finite_loss(classes):
    scores, labels = class_rows(50, 3) if classes else (INPUTS[:, 0], LABELS)
    model = SelectiveClassifier(nn.Identity(), num_classes=classes).eval()
    with pytest.warns(UserWarning, match="no band yet"):
        model(scores)
    out = model(scores)
    assert not out.accepted.any()
    assert torch.equal(out.label, scores.argmax(1) if classes else scores > 0)
    assert CutoffLoss()(out, labels).isfinite()


def test_update_bn_needs_no_labels():
    model = SelectiveClassifier(nn.Sequential(nn.BatchNorm1d(5), mlp()))
    torch.optim.swa_utils.update_bn(LOADER, model)
    torch.testing.assert_close(model.scorer[0].running_mean, INPUTS.mean(0))
    with pytest.raises(ValueError, match="needs labels"):
        model(INPUTS)


@pytest.mark.parametrize(("outputs", "classes"), [(1, None), (2, None), (3, 3)])
def test_a_scorer_that_squeezes_a_batch_of_one(outputs, classes):
    scorer = mlp(outputs=outputs)
    scorer.register_forward_hook(lambda _, __, output: output.squeeze())
    out = SelectiveClassifier(scorer, num_classes=classes)(INPUTS[:1], LABELS[:1].long())
    assert out.accepted.shape == (1,)


def test_decisions_that_frameworks_take_apart(monkeypatch):
    model, inputs = SelectiveClassifier(mlp()), INPUTS.clone().requires_grad_()
    out = model(inputs, LABELS)
    assert type(out)(iter(out)) == out
    torch.testing.assert_close(checkpoint(model, inputs, LABELS, use_reentrant=False), out)
    bare = checkpoint(model, inputs, LABELS, use_reentrant=True)
    assert summarize(bare, LABELS) == summarize(out, LABELS)
    with pytest.raises(ValueError, match="use_reentrant=False"):
        CutoffLoss()(bare, LABELS)

    # DataParallel's gather, but for its copy between GPUs.
    monkeypatch.setattr(
        "torch.nn.parallel.scatter_gather.Gather.apply",
        lambda _, __, *parts: torch.cat(torch.atleast_1d(parts)),
    )
    loss = CutoffLoss()(gather([out, out], "cpu"), LABELS.repeat(2))
    torch.testing.assert_close(loss, CutoffLoss()(out, LABELS))


@pytest.mark.parametrize("options", [{}, {"label_smoothing": 0.2, "class_weight": [1.0, 3.0]}])
def test_the_validation_loss_is_cross_entropy_and_training_adds_the_bands_term(options):
    out, criterion = SelectiveClassifier(mlp())(INPUTS, LABELS), CutoffLoss(**options)
    weights = torch.tensor(options.get("class_weight", [1.0, 1.0]))
    logits = torch.stack([0 * out.score, out.score], 1)
    entropy = nn.functional.cross_entropy(
        logits, LABELS.long(), weights, label_smoothing=options.get("label_smoothing", 0)
    )
    torch.testing.assert_close(criterion(out, LABELS), entropy + criterion.band_term(out, LABELS))
    with torch.no_grad():
        torch.testing.assert_close(criterion(out, LABELS), entropy)
    torch.testing.assert_close(criterion.eval()(out, LABELS), entropy)


def test_the_least_validation_loss_picks_a_late_checkpoint_as_cross_entropy_does():
    (inputs, labels), model = logistic_rows(2000, seed=1), SelectiveClassifier(mlp())
    optimizer, history = torch.optim.Adam(model.parameters(), 0.005), []
    for _ in range(40):
        optimizer.zero_grad()
        CutoffLoss()(model.train()(INPUTS, LABELS), LABELS).backward()
        optimizer.step()
        with torch.no_grad():
            out = model.eval()(inputs)
            entropy = nn.functional.binary_cross_entropy_with_logits(out.score, labels.float())
            history.append(
                [CutoffLoss()(out, labels), entropy, (out.label == labels).float().mean()]
            )
    ours, entropy, accuracy = torch.tensor(history).T
    assert accuracy[ours.argmin()] == accuracy[entropy.argmin()] > accuracy[0] + 0.1
