"""``Trainer`` drops every column that it does not find in a model's signature."""

import peft
import pytest
import torch
import transformers
from torch import nn

from tests.adapters.test_frameworks import bert
from tests.catalogue import one_warning
from torch_cutoff import SelectiveClassifier, calibrate
from torch_cutoff.huggingface import WithLoss

pytestmark = pytest.mark.filterwarnings("ignore:.*(pin_memory|decides none|less often)")

GENERATOR = torch.Generator().manual_seed(0)
INPUTS = {
    name: torch.randint(high, (400, 6), generator=GENERATOR)
    for name, high in (("input_ids", 12), ("token_type_ids", 2), ("attention_mask", 2))
}


def scorer_and_labels():
    scorer = bert(transformers.BertForSequenceClassification, 3).eval()
    return scorer, scorer(**INPUTS).logits.argmax(1)


def trainer_of(model, folder, **columns):
    columns = INPUTS | {"note": range(400)} | columns
    rows = [{name: column[row] for name, column in columns.items()} for row in range(400)]
    arguments = transformers.TrainingArguments(
        folder, per_device_eval_batch_size=200, max_steps=1, use_cpu=True, disable_tqdm=True
    )
    return transformers.Trainer(WithLoss(model), arguments, train_dataset=rows, eval_dataset=rows)


class Passing(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.head = inner, nn.Identity()

    def forward(self, **inputs):
        return self.head(self.inner(**inputs).logits)


def with_lora(scorer, **options):
    return peft.get_peft_model(scorer, peft.LoraConfig(r=1, **options))


@pytest.mark.parametrize(
    "wrap",
    [
        with_lora,
        lambda scorer: with_lora(scorer, task_type="SEQ_CLS"),
        lambda scorer: torch.compile(Passing(with_lora(scorer)), backend=lambda graph, _: graph),
        Passing,
    ],
    ids=["peft", "peft for a task", "compiled", "own wrapper"],
)
def test_a_wrapped_scorer_gets_all_its_columns(wrap, tmp_path):
    scorer, labels = scorer_and_labels()
    expected = scorer(**INPUTS).logits
    model = SelectiveClassifier(wrap(scorer), num_classes=3)
    batch = next(iter(trainer_of(model, tmp_path, labels=labels).get_eval_dataloader()))
    assert batch.keys() == INPUTS.keys() | {"labels"}
    with torch.compiler.set_stance("force_eager"):
        model.scorer.eval()
        torch.testing.assert_close(WithLoss(model)(**batch)["logits"], expected[:200])


def test_a_column_of_groups_reaches_calibration(tmp_path):
    scorer, labels = scorer_and_labels()
    model, target = SelectiveClassifier(scorer, num_classes=3), {"risk": 0.5, "confidence": 0.9}
    trainer = trainer_of(model, tmp_path, labels=labels, groups=torch.arange(400) // 4)
    trainer.train()
    model.calibrate(trainer.get_eval_dataloader(), **target)
    assert model.certificate.groups == 100

    names = [f"patient {row // 4}" for row in range(400)]
    loader = trainer_of(model, tmp_path, labels=labels, groups=names).get_eval_dataloader()
    with pytest.raises(ValueError, match="pass them as groups="):
        model.calibrate(loader, **target)
    model.calibrate(loader, groups=names, **target)
    assert model.certificate.groups == 100


def test_a_tokenizers_output_and_a_positional_mask():
    scorer, labels = scorer_and_labels()
    model, encoding = SelectiveClassifier(scorer, num_classes=3), transformers.BatchEncoding(INPUTS)
    rule = model.calibrate([(encoding, labels)], coverage=0.8)
    logits = scorer(**INPUTS).logits
    assert torch.equal(rule.edge, calibrate(logits, labels, coverage=0.8).edge)
    torch.testing.assert_close(model.eval()(encoding).score, logits)
    with pytest.raises(ValueError, match="attention_mask=mask"):
        model(INPUTS["input_ids"], INPUTS["attention_mask"])


def test_another_learned_prompt_voids_the_certificate():
    scorer, labels = scorer_and_labels()
    config = peft.PromptTuningConfig(task_type="SEQ_CLS", num_virtual_tokens=2)
    model = SelectiveClassifier(peft.get_peft_model(scorer, config), num_classes=3)
    model.scorer.add_adapter("b", config)
    model.calibrate([{"input_ids": INPUTS["input_ids"], "labels": labels}], coverage=0.8)
    model.scorer.set_adapter("b")
    assert not model.certificate.valid
    model.scorer.set_adapter("default")
    assert model.certificate.valid


def test_with_loss_tells_that_it_skips_a_subclasss_forward():
    class Doubling(SelectiveClassifier):
        def forward(self, logits):
            return super().forward(2 * logits)

    with one_warning("not Doubling.forward"):
        WithLoss(Doubling(nn.Identity()))
