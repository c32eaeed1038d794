"""``cutoff_loss`` is a language model's own loss, or says what it needs to be told."""

import peft
import pytest
import torch
import transformers as hf

from tests.catalogue import one_warning
from torch_cutoff.huggingface import cutoff_loss

GPT2 = hf.GPT2Config(vocab_size=20, n_embd=8, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0)
SIDE = {"layers": 1, "attention_heads": 1, "ffn_dim": 8}
BART = {f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in SIDE.items()}
TOKENS = torch.randint(3, 20, (4, 6), generator=torch.Generator().manual_seed(0))


def bart(kind):
    return kind(hf.BartConfig(vocab_size=20, d_model=8, **BART)).eval()


@torch.no_grad()  # so the loss is the cross-entropy
@pytest.mark.parametrize(
    ("build", "shift", "guess"),
    [
        (lambda: hf.GPT2LMHeadModel(GPT2).eval(), True, True),
        (lambda: hf.GPT2DoubleHeadsModel(GPT2).eval(), True, False),
        (lambda: bart(hf.BartForCausalLM), False, True),
    ],
)
def test_told_whether_to_shift_it_is_the_models_own_loss(build, shift, guess):
    model = build()
    outputs, expected = model(TOKENS), model(TOKENS, labels=TOKENS).loss
    for given in (outputs, dict(outputs), outputs.to_tuple()):
        torch.testing.assert_close(cutoff_loss(given, TOKENS, shift=shift), expected)
    for given, its_guess in ((outputs, guess), (dict(outputs), False)):
        with one_warning(f"guesses shift={its_guess}"):
            guessed = cutoff_loss(given, TOKENS)
        assert guessed == cutoff_loss(given, TOKENS, shift=its_guess)


@torch.no_grad()
def test_an_encoder_decoder_needs_its_decoders_inputs():
    model, labels = bart(hf.BartForConditionalGeneration), TOKENS.flip(1)[:, :5].contiguous()
    outputs = model(TOKENS, decoder_input_ids=model.prepare_decoder_input_ids_from_labels(labels))
    torch.testing.assert_close(cutoff_loss(outputs, labels), model(TOKENS, labels=labels).loss)
    with pytest.raises(ValueError, match="DataCollatorForSeq2Seq"):
        cutoff_loss(model(TOKENS), labels)
    with one_warning("DataCollatorForSeq2Seq"):
        cutoff_loss(model(TOKENS), TOKENS.flip(1))


@torch.no_grad()
def test_prompt_tuning_gets_a_remedy_that_gives_its_own_loss():
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    model = peft.get_peft_model(hf.GPT2LMHeadModel(GPT2), config).eval()
    with pytest.raises(ValueError, match="pad the labels on the left with -100"):
        cutoff_loss(model(TOKENS), TOKENS, shift=True)
    padded = torch.nn.functional.pad(TOKENS, (2, 0), value=-100)
    found = cutoff_loss(model(TOKENS), padded, shift=True)
    torch.testing.assert_close(found, model(TOKENS, labels=TOKENS).loss)


def test_a_shift_without_tokens_is_refused():
    with pytest.raises(ValueError, match="a label for each token"):
        cutoff_loss({"logits": torch.randn(4, 3)}, torch.zeros(4).long(), shift=True)
