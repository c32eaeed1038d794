"""Hugging Face's own models, trained, certified, saved and served with no wrapper."""

import copy
import functools
import json
import random
import subprocess

import numpy as np
import onnxruntime
import peft
import pytest
import torch
import transformers as hf
from PIL import Image
from torch.nn.functional import cross_entropy

from tests.adapters.tiny import NAMES, SIZES, TOKENIZER, WORDS, bert, texts_and_rows
from tests.catalogue import one_warning, python_command
from tests.test_docs import ROOT, code_in
from torch_cutoff import CutoffLoss, SelectiveClassifier, certify
from torch_cutoff.huggingface import SelectivePipeline, WithLoss, cutoff_loss

pytestmark = pytest.mark.filterwarnings("ignore:.*(pin_memory|gradient_checkpointing)")


def token_rows(size):
    rows = [dict(row) for row in texts_and_rows(size, 0)[1]]
    return [row | {"labels": [i % 3 if i > 4 else -100 for i in row["input_ids"]]} for row in rows]


def trainer_of(model, folder, rows, given=None, **arguments):
    defaults = {"per_device_train_batch_size": 32, "per_device_eval_batch_size": 200}
    arguments = hf.TrainingArguments(
        folder, use_cpu=True, disable_tqdm=True, save_strategy="no", **defaults | arguments
    )
    given = {"compute_loss_func": cutoff_loss, "processing_class": TOKENIZER} | (given or {})
    return hf.Trainer(model, arguments, train_dataset=rows, eval_dataset=rows, **given)


SERVE = """
import json, sys, peft, transformers as hf
from torch_cutoff import Certificate
from torch_cutoff.huggingface import SelectivePipeline

texts, answers = json.loads(sys.argv[1]), []
whole, adapter = sys.argv[2:]
for folder, model in (
    (whole, whole), (adapter, peft.AutoPeftModelForSequenceClassification.from_pretrained(adapter))
):
    pipe = hf.pipeline("text-classification", model, tokenizer=folder, device="cpu")
    answers.append(SelectivePipeline(pipe, Certificate.load(folder))(texts, batch_size=8))
print(json.dumps(answers))
"""


def test_the_round_trip_for_a_whole_model_and_an_adapter(tmp_path):
    def accuracy(predicted):
        return {"accuracy": (predicted.predictions.argmax(1) == predicted.label_ids).mean()}

    bert().save_pretrained(tmp_path / "base")
    base = hf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "base")
    lora = peft.LoraConfig(task_type="SEQ_CLS", r=4, target_modules="all-linear")
    models = {"whole": bert(), "adapter": peft.get_peft_model(base, lora)}
    train, held_out, (texts, new) = (
        texts_and_rows(640, 0)[1],
        texts_and_rows(400, 1)[1],
        texts_and_rows(30, 2),
    )
    options = {"gradient_checkpointing": True, "neftune_noise_alpha": 0.1}
    options |= {"learning_rate": 0.01, "num_train_epochs": 8}
    expected = []
    for name, model in models.items():
        folder = tmp_path / name
        given = {"compute_metrics": accuracy}
        trainer = trainer_of(model, folder, train, given, gradient_accumulation_steps=2, **options)
        trainer.train()
        logits, labels, metrics = trainer.predict(held_out)
        assert metrics["test_accuracy"] > 0.6
        plain = cross_entropy(torch.tensor(logits), torch.tensor(labels))
        assert metrics["test_loss"] == pytest.approx(plain.item(), rel=1e-4)
        certificate = certify(logits, labels, risk=0.1, classes=model.config.id2label)
        trainer.save_model()
        certificate.save(folder)
        out = certificate.decide(trainer.predict(new).predictions).numpy()
        expected.append([NAMES[k] if sure else None for k, sure in zip(*out[1:3], strict=True)])
        assert set(expected[-1]) == {None, *NAMES.values()}
    assert (tmp_path / "whole/config.json").exists()
    assert (tmp_path / "adapter/adapter_config.json").exists()

    command = python_command(SERVE, json.dumps(texts), *(tmp_path / n for n in models))
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == expected


def test_accumulation_weighs_each_batch_by_its_labels(tmp_path):
    model, rows = bert(hf.BertForTokenClassification), token_rows(24)
    rows.sort(key=lambda row: len(row["labels"]))  # so that the batches differ in their counts
    reference, collate = copy.deepcopy(model), hf.DataCollatorForTokenClassification(TOKENIZER)
    options = {"optim": "sgd", "learning_rate": 1, "max_grad_norm": 0, "max_steps": 1}
    options |= {"per_device_train_batch_size": 8, "gradient_accumulation_steps": 3}
    given = {"data_collator": collate}
    trainer_of(
        model, tmp_path, rows, given, train_sampling_strategy="sequential", **options
    ).train()

    batches = [collate(rows[start : start + 8]) for start in (0, 8, 16)]
    counts = torch.stack([(batch["labels"] != -100).sum() for batch in batches])
    assert counts.max() > 2 * counts.min()
    for batch, share in zip(batches, counts / counts.sum(), strict=True):
        labels = batch.pop("labels")
        (share * CutoffLoss()(reference(**batch).logits.mT, labels)).backward()
    for stepped, old in zip(model.parameters(), reference.parameters(), strict=True):
        torch.testing.assert_close(stepped, old - old.grad, atol=1e-4, rtol=1e-4)


def llama():
    options = {"intermediate_size": 16, "tie_word_embeddings": True, **SIZES}
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=len(WORDS), **options))


@pytest.mark.parametrize(
    ("build", "draw"),
    [
        (bert, lambda ids: ids[:, 0] % 3),
        (lambda: bert(names={0: "no", 1: "yes"}), lambda ids: ids[:, 0] % 2),
        (bert, lambda ids: (ids[:, :3] > 5).float()),
        (lambda: bert(hf.BertForTokenClassification), lambda ids: (ids % 3).where(ids > 1, -100)),
        (lambda: bert(hf.BertForMaskedLM), lambda ids: ids.where(ids > 4, -100)),
        (llama, lambda ids: ids.where(ids > 1, -100)),
    ],
    ids=["classes", "two classes", "multi-label", "tokens", "masked", "causal"],
)
def test_labels_mean_what_they_do_to_the_models_own_loss(build, draw):
    model, ids = build().eval(), torch.randint(len(WORDS), (6, 3))
    labels, told = draw(ids), {"shift": True} if build is llama else {}
    with torch.no_grad():
        own, outputs = model(ids, labels=labels).loss, model(ids)
        torch.testing.assert_close(cutoff_loss(outputs, labels, **told), own)
        count = (labels[:, 1:] if build is llama else labels).ne(-100).sum()
        for items in (4 * count, int(4 * count), (2 * count).expand(2, 1)):
            torch.testing.assert_close(cutoff_loss(outputs, labels, items, **told), own / 4)


def test_tied_weights_train_and_save_and_options_reach_the_loss(tmp_path):
    model, rows = (
        llama(),
        [{"input_ids": ids, "labels": ids} for ids in torch.arange(8).repeat(64, 1)],
    )
    given = {"compute_loss_func": functools.partial(cutoff_loss, shift=True, label_smoothing=0.2)}
    trainer = trainer_of(model, tmp_path, rows, given, learning_rate=0.05, num_train_epochs=10)
    trainer.train()
    trainer.save_model()
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert loaded.lm_head.weight is loaded.model.embed_tokens.weight
    logits = loaded(torch.arange(7)[None]).logits[0]
    assert logits.argmax(1).tolist() == list(range(1, 8))
    smoothed = cross_entropy(logits, torch.arange(1, 8), label_smoothing=0.2)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(smoothed.item(), rel=1e-4)


def test_a_loss_for_a_target_is_given_as_a_criterion():
    outputs, labels = (torch.randn(8, 3, requires_grad=True),), torch.arange(8) % 3
    ours, alone = CutoffLoss(risk=0.1), CutoffLoss(risk=0.1)
    assert cutoff_loss(outputs, labels, criterion=ours) == alone(outputs[0], labels)
    torch.testing.assert_close(ours.state_dict(), alone.state_dict())
    for options, message in [
        ({"risk": 0.1}, "criterion=CutoffLoss"),
        ({"criterion": ours, "label_smoothing": 0.1}, "to the criterion"),
        ({"reduction": "sum"}, "scales the loss itself"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            cutoff_loss(outputs, labels, **options)


def test_outputs_that_cannot_be_read_are_refused():
    with pytest.raises(TypeError, match="return_dict"):
        cutoff_loss((torch.randn(2, 3, 4),), torch.zeros(2, 3, dtype=torch.long))
    with pytest.raises(ValueError, match='"labels" column'):
        cutoff_loss((torch.randn(2, 3),), None)


def test_tokens_are_certified_from_padded_predictions(tmp_path):
    rows, given = (
        token_rows(300),
        {"data_collator": hf.DataCollatorForTokenClassification(TOKENIZER)},
    )
    model = bert(hf.BertForTokenClassification)
    trainer = trainer_of(
        model, tmp_path, rows, given, learning_rate=0.02, per_device_eval_batch_size=4
    )
    trainer.train()
    logits, labels, _ = trainer.predict(rows)
    certificate = certify(logits, labels, risk=0.1, class_dim=-1, classes=NAMES)
    assert (certificate.groups, certificate.rows) == (300, (labels != -100).sum())
    assert certificate.decide(logits).accepted[labels != -100].float().mean() > 0.9


@pytest.mark.parametrize("steps", [None, 2])
def test_with_loss_accepts_no_padded_position(steps, tmp_path):
    model = SelectiveClassifier(bert(hf.BertForTokenClassification), num_classes=3, class_dim=-1)
    model.cutoff.band = model.cutoff.band._replace(edge=torch.full((3,), -99.0))
    rows = sorted(token_rows(24), key=lambda row: len(row["labels"]))
    collate = hf.DataCollatorForTokenClassification(TOKENIZER)
    given = {"data_collator": collate, "compute_loss_func": None}
    options = {"per_device_eval_batch_size": 3, "eval_accumulation_steps": steps}
    predicted = trainer_of(WithLoss(model), tmp_path, rows, given, **options).predict(rows)
    accepted = predicted.predictions[2]
    assert accepted.dtype == bool
    assert np.array_equal(accepted, predicted.label_ids != -100)

    batch = collate(rows)
    del batch["labels"]
    assert torch.equal(WithLoss(model).eval()(**batch)["accepted"], batch["attention_mask"] == 1)


class Served:
    """An untrained model, and labels that it mostly gets right."""

    def __init__(self, names=NAMES):
        self.model, self.texts = bert(names=names).eval(), texts_and_rows(200, 0)[0]
        self.batch = dict(TOKENIZER(self.texts, padding=True, return_tensors="pt"))
        with torch.no_grad():
            self.model.classifier.bias -= self.model(**self.batch).logits.mean(0)
            self.logits = self.model(**self.batch).logits
        self.noisy = self.logits + self.logits.std() * torch.randn_like(self.logits) / 2
        self.pipe = hf.pipeline(
            "text-classification", self.model, tokenizer=TOKENIZER, device="cpu"
        )

    def answers(self, certificate):
        return SelectivePipeline(self.pipe, certificate)(self.texts, batch_size=200)


LOOSE = {"coverage": 0.7, "confidence": None}


def test_the_pipeline_lines_up_probabilities_and_names():
    served, order = Served(), [2, 0, 1]
    names = np.array([*NAMES.values()])
    labels = served.noisy.argmax(1)
    certificate = certify(served.logits, labels, **LOOSE)
    out = certificate.decide(served.logits).numpy()
    expected = np.where(out.accepted, names[out.label], None).tolist()
    assert served.answers(certificate) == expected
    assert SelectivePipeline(served.pipe, certificate)(served.texts[0]) == expected[0]
    other = certify(
        served.logits.softmax(1)[:, order], names[labels], classes=names[order], **LOOSE
    )
    assert served.answers(other) == expected

    for wrong in (
        certify(served.logits, labels, classes=["a", "b", "c"], **LOOSE),
        certify(served.logits[:, :2], labels % 2, **LOOSE),
        certify(served.logits[:, 0], labels == 0, **LOOSE),
    ):
        with pytest.raises(ValueError, match="billing"):
            served.answers(wrong)
    with pytest.raises(TypeError, match="leave out top_k"):
        SelectivePipeline(served.pipe, certificate)("pay", top_k=1)
    served.model.train()
    with one_warning("training mode"):
        SelectivePipeline(served.pipe, certificate)


def test_the_pipeline_serves_sigmoids_where_those_were_certified():
    served = Served()
    sigmoids = served.logits.sigmoid()
    certificate = certify(sigmoids, served.noisy.argmax(1), **LOOSE)
    with pytest.raises(ValueError, match="problem_type"):
        served.answers(certificate)
    served.model.config.problem_type = "multi_label_classification"
    out = certificate.decide(sigmoids).numpy()
    expected = [NAMES[k] if sure else None for k, sure in zip(*out[1:3], strict=True)]
    assert served.answers(certificate) == expected


def test_the_pipeline_serves_several_labels_and_a_two_class_model():
    served = Served()
    certificate = certify(
        served.logits.sigmoid(), served.noisy > 0, error_rate=0.03, confidence=None
    )
    signs = [
        [{True: 1, False: -1, None: 0}[row[name]] for name in NAMES.values()]
        for row in served.answers(certificate)
    ]
    # An edge of the LP lies on a row, which rounding may move across it.
    assert (
        torch.tensor(signs) == certificate.decide(served.logits.sigmoid()).sign
    ).float().mean() > 0.95

    served = Served({0: "no", 1: "yes"})
    model = SelectiveClassifier(served.model).eval()
    model.calibrate([(served.batch, served.noisy.argmax(1))], ppv=0.9)
    expected = [("no", "yes")[label] for label in model(**served.batch).label]
    assert served.answers(model.certificate) == expected


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_round_trip_and_its_onnx_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (program,) = code_in(ROOT / "docs/huggingface.md")
    random.seed(0)
    exec(program, names := {})
    assert list(tmp_path.iterdir()) == []
    texts = ["late", "hello", "pay", "pay hello late pay", "hello hello"]
    answers = names["answer"](texts)
    assert answers[:3] == ["delivery", None, "billing"]
    feed = dict(names["tokenizer"](texts, padding=True, return_tensors="np"))
    outputs = onnxruntime.InferenceSession(names["path"]).run(["label", "accepted"], feed)
    assert [NAMES[k] if sure else None for k, sure in zip(*outputs, strict=True)] == answers


def test_the_pipeline_serves_images():
    sizes = {"image_size": 8, "patch_size": 4, "intermediate_size": 16, **SIZES}
    model = hf.ViTForImageClassification(hf.ViTConfig(id2label=NAMES, **sizes)).eval()
    processor = hf.ViTImageProcessorPil(size={"height": 8, "width": 8})
    pixels = np.random.default_rng(0).integers(256, size=(40, 8, 8, 3), dtype=np.uint8)
    images = list(map(Image.fromarray, pixels))
    logits = model(**processor(images, return_tensors="pt")).logits
    certificate = certify(logits, logits.argmax(1).index_fill(0, torch.arange(9), 0), **LOOSE)
    pipe = hf.pipeline("image-classification", model, image_processor=processor, device="cpu")
    out = certificate.decide(logits).numpy()
    expected = [NAMES[k] if sure else None for k, sure in zip(*out[1:3], strict=True)]
    assert SelectivePipeline(pipe, certificate)(images) == expected
