"""One folder holds a served model, and no other weights are served under its certificate."""

import copy
import json
import shutil
import subprocess

import accelerate
import numpy as np
import pandas as pd
import peft
import pytest
import torch
import transformers as hf

from tests.adapters.tiny import NAMES, SIZES, TOKENIZER, bert, texts_and_rows
from tests.catalogue import one_warning, python_command
from torch_cutoff import Certificate, Monitor, SelectiveClassifier, certify, summarize
from torch_cutoff.huggingface import SelectivePipeline, cutoff_loss, save_pretrained

LOOSE = {"coverage": 0.7, "confidence": None}
SERVE = """
import json, sys
from torch_cutoff import Monitor
from torch_cutoff.huggingface import SelectivePipeline

folder, (texts, names) = sys.argv[1], json.loads(sys.argv[2])
served = SelectivePipeline.from_pretrained(folder)
monitor, decision = Monitor(served.certificate), served.decide(texts, batch_size=16)
monitor.update(decision, names)
was_calm = not monitor.alarm
monitor.update(decision, names[::-1])
print(json.dumps([served.answers(decision), was_calm, monitor.alarm]))
"""


def batch_of(size, seed):
    texts, rows = texts_and_rows(size, seed)
    labels = torch.tensor([row["labels"] for row in rows])
    return texts, dict(TOKENIZER(texts, padding=True, return_tensors="pt")), labels


def in_words(out, names=NAMES):
    return [names[k] if sure else None for k, sure in zip(*out.numpy()[1:3], strict=True)]


def pipeline_of(model):
    return hf.pipeline("text-classification", model, tokenizer=TOKENIZER, device="cpu")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A model that was fine-tuned, remembered, and was certified; and its folder."""
    torch.manual_seed(0)
    scorer, (_, inputs, labels) = bert(), batch_of(400, 0)
    optimizer = torch.optim.Adam(scorer.parameters(), lr=0.02)
    for _ in range(40):
        optimizer.zero_grad()
        cutoff_loss(scorer(**inputs), labels).backward()
        optimizer.step()
    model, folder = SelectiveClassifier(scorer, num_classes=3).eval(), tmp_path_factory.mktemp("m")
    model.remember([(inputs, labels)])
    model.certify([batch_of(500, 1)[1:]], risk=0.1)
    save_pretrained(model, folder / "new" / "folder", TOKENIZER)
    return model, folder / "new" / "folder"


def test_a_model_that_remembered_is_served_and_monitored_in_a_new_process(saved):
    (model, folder), (texts, inputs, labels) = saved, batch_of(120, 2)
    expected = in_words(model(**inputs))
    assert model.certificate.classes == tuple(NAMES.values()) and set(expected) == {
        None,
        *NAMES.values(),
    }
    rows = json.dumps([texts, [NAMES[label] for label in labels.tolist()]])
    done = subprocess.run(python_command(SERVE, folder, rows), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == [expected, True, True]


def test_any_collection_of_texts_gets_an_answer_for_each(saved):
    (model, _), (texts, inputs, labels) = saved, batch_of(12, 2)
    _, held_out, truth = batch_of(500, 1)
    plain = certify(model(**held_out).score, truth, risk=0.1)
    for certificate, out in (
        (model.certificate, model(**inputs)),
        (plain, plain.decide(model(**inputs).score)),
    ):
        served, expected = SelectivePipeline(pipeline_of(model.scorer), certificate), in_words(out)
        for kind in (list, tuple, np.array, lambda texts: (text for text in texts)):
            assert served(kind(texts), batch_size=5) == expected
            assert served(kind([])) == []
        assert served(texts[0]) == expected[0] and served.decide(texts[0]).label.shape == (1,)
        names = [NAMES[label] for label in labels.tolist()] if certificate is not plain else labels
        assert (
            summarize(served.decide(texts, batch_size=5), names).risk == summarize(out, labels).risk
        )
    assert not model.scorer.classifier._forward_pre_hooks


@pytest.mark.parametrize("fault", ["weights", "precision", "prototypes", "no prototypes", "bytes"])
def test_a_folder_whose_parts_do_not_belong_together_is_refused(fault, saved, tmp_path):
    model, folder = copy.deepcopy(saved[0]), shutil.copytree(saved[1], tmp_path / "copy")
    file, options = (
        folder / "cutoff.safetensors",
        {"dtype": torch.bfloat16} if fault == "precision" else {},
    )
    if fault == "weights":
        bert().save_pretrained(folder)
    elif fault == "prototypes":
        model.certify([batch_of(500, 3)[1:]], risk=0.2)
        save_pretrained(model, tmp_path, TOKENIZER)
        shutil.copy(tmp_path / file.name, file)
    elif fault == "no prototypes":
        file.unlink()
    elif fault == "bytes":
        file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises((ValueError, FileNotFoundError), match=r"were certified|is missing|damaged"):
        SelectivePipeline.from_pretrained(folder, **options)


def test_a_models_certificate_knows_its_weights_and_one_from_logits_does_not(saved, tmp_path):
    model, (texts, inputs, labels) = copy.deepcopy(saved[0]), batch_of(500, 1)
    folder = shutil.copytree(saved[1], tmp_path / "copy")
    with pytest.raises(ValueError, match="prototypes, which its file does not hold"):
        SelectivePipeline(pipeline_of(model.scorer), Certificate.load(folder))
    certificate = model.certify([(inputs, labels)], risk=0.1, rank_by="softmax")
    save_pretrained(model, folder)
    assert not (folder / "cutoff.safetensors").exists()
    assert SelectivePipeline.from_pretrained(folder)(texts[:30]) == in_words(model(**inputs))[:30]
    for own in (certificate, Certificate.load(folder)):
        with pytest.raises(ValueError, match="not those that were certified"):
            SelectivePipeline(pipeline_of(bert().eval()), own)

    certify(model(**inputs).score, labels, **LOOSE).save(folder)
    bert().save_pretrained(folder)
    assert len(SelectivePipeline.from_pretrained(folder)(texts[:3])) == 3


def test_an_adapter_is_recognised_after_it_is_loaded_again(tmp_path):
    base, (texts, inputs, labels) = bert(), batch_of(50, 0)
    config = peft.LoraConfig(task_type="SEQ_CLS", target_modules=["query"], init_lora_weights=False)
    model = SelectiveClassifier(
        peft.get_peft_model(copy.deepcopy(base), config), num_classes=3
    ).eval()
    model.certify([(inputs, labels)], **LOOSE).save(tmp_path)
    with pytest.raises(TypeError, match="merge_and_unload"):
        save_pretrained(model, tmp_path)
    model.scorer.save_pretrained(tmp_path)
    torch.nn.init.normal_(base.classifier.weight)  # as loading a bare encoder does
    served = SelectivePipeline(
        pipeline_of(peft.PeftModel.from_pretrained(base, tmp_path)), Certificate.load(tmp_path)
    )
    assert served(texts) == in_words(model(**inputs))


def test_nothing_is_saved_without_a_valid_certificate(saved, tmp_path):
    model = copy.deepcopy(saved[0])
    torch.nn.init.zeros_(model.scorer.classifier.bias)
    for given, message in ((model, "not valid"), (model.scorer, "has a certificate")):
        with pytest.raises((TypeError, ValueError), match=message):
            save_pretrained(given, tmp_path / "new")
    assert list(tmp_path.iterdir()) == []


def test_a_pair_of_texts_is_scored_whole(saved):
    (model, folder), pairs = saved, [("pay", "late"), ("pay", "back the"), ("my", "pay")]
    served = SelectivePipeline.from_pretrained(folder)
    expected = model(
        TOKENIZER(*map(list, zip(*pairs, strict=True)), padding=True, return_tensors="pt")
    )
    dicts = [{"text": first, "text_pair": second} for first, second in pairs]
    for given in (pairs, iter(pairs), np.array(pairs), list(map(list, pairs)), dicts):
        torch.testing.assert_close(served.decide(given).score, expected.score)
    with pytest.raises(TypeError, match="one column"):
        served(pd.DataFrame(dicts))
    assert served(dicts[0]) == in_words(expected)[0]
    for given in ([("pay", "late", "back")], [("pay", 1)], {"text": ["pay", "late"]}):
        with pytest.raises(TypeError, match="a text, or a pair"):
            served(given)


def test_nothing_is_served_without_its_tokenizer(saved, tmp_path):
    model, texts = saved[0], batch_of(9, 0)[0]
    with one_warning("cannot be served until"):
        save_pretrained(model, tmp_path)
    with pytest.raises(ValueError, match="has no tokenizer"):
        SelectivePipeline.from_pretrained(tmp_path)
    with pytest.raises(ValueError, match="knows no words"):
        SelectivePipeline(hf.pipeline("text-classification", str(tmp_path)), model.certificate)
    expected = SelectivePipeline.from_pretrained(saved[1])(texts)
    assert SelectivePipeline.from_pretrained(tmp_path, tokenizer=TOKENIZER)(texts) == expected
    TOKENIZER.save_pretrained(tmp_path)
    assert SelectivePipeline.from_pretrained(tmp_path)(texts) == expected


@pytest.mark.parametrize("source", ["accelerate", "the caller"])
def test_a_model_that_was_certified_under_autocast_is_served_under_it(source, saved, tmp_path):
    model, (texts, inputs, labels) = copy.deepcopy(saved[0]), batch_of(500, 1)
    in_float32 = model(**inputs).score
    if source == "accelerate":
        accelerate.state.AcceleratorState._reset_state(True)
        accelerate.Accelerator(mixed_precision="bf16", cpu=True).prepare(model.scorer)
        accelerate.state.AcceleratorState._reset_state(True)
    with torch.autocast("cpu", torch.bfloat16, enabled=source == "the caller"):
        certificate = model.certify([(inputs, labels)], risk=0.1)
        expected = model(**inputs)
    assert "mixed, with bfloat16" in " ".join(str(certificate).split())
    save_pretrained(model, tmp_path, TOKENIZER)
    out = SelectivePipeline.from_pretrained(tmp_path).decide(texts, batch_size=len(texts))
    assert out.score.equal(expected.score.float()) and not out.score.equal(in_float32)
    assert out.accepted.equal(expected.accepted) and "mixed" not in str(saved[0].certificate)


def test_two_classes_may_have_one_name():
    names = {0: "crane", 1: "gull", 2: "crane"}
    scorer, (texts, inputs, _) = bert(names=names).eval(), batch_of(60, 0)
    with torch.no_grad():
        scorer.classifier.bias -= scorer(**inputs).logits.mean(0)
    logits = scorer(**inputs).logits
    labels = (logits + logits.std() * torch.randn(60, 3) / 2).argmax(1)
    for classes in (None, names):
        certificate = certify(logits, labels, classes=classes, **LOOSE)
        served = SelectivePipeline(pipeline_of(scorer), certificate)
        assert served.decide(texts).label.equal(logits.argmax(1))
        assert served(texts) == in_words(certificate.decide(logits), names)
    assert scorer.config.id2label == names
    with pytest.raises(ValueError, match="Several classes are called 'crane'"):
        Monitor({"risk": 0.1}).update(served.decide(texts[:1]), ["crane"])


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_decoders_features_are_those_of_its_last_token(side):
    config = hf.LlamaConfig(
        vocab_size=10, intermediate_size=8, pad_token_id=0, num_labels=3, **SIZES
    )
    model = SelectiveClassifier(hf.LlamaForSequenceClassification(config), num_classes=3).eval()
    texts, _, labels = batch_of(200, 0)
    options = {"return_token_type_ids": False, "add_special_tokens": False, "return_tensors": "pt"}
    inputs = TOKENIZER(texts, padding=True, padding_side=side, **options)
    model.remember([(inputs, labels)], layer="score")
    model.certify([(inputs, labels)], **LOOSE)
    alone = [model(TOKENIZER(text, **options)).confidence for text in texts[:8]]
    torch.testing.assert_close(model(inputs).confidence[:8], torch.cat(alone), atol=0.05, rtol=0)
    assert model.cutoff.memory.prototypes.shape[2] == 16


def test_a_mean_of_the_tokens_logits_has_no_features():
    class Pooled(torch.nn.Linear):
        def forward(self, x):
            return self.head(x).mean(1)

    scorer = Pooled(1, 1)
    scorer.head = torch.nn.Linear(4, 3)
    with pytest.raises(ValueError, match="not those of any one token"):
        SelectiveClassifier(scorer, num_classes=3).remember([(torch.randn(9, 5, 4), [0, 1, 2] * 3)])


def test_a_tuple_of_predictions_gets_the_remedy():
    with pytest.raises(TypeError, match="pass the first"):
        certify((np.ones((9, 3)), np.ones((9, 5, 16))), [0] * 9, risk=0.1)
