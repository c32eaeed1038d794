"""A tiny BERT, and texts that it can learn."""

import numpy as np
import transformers as hf

NAMES = {0: "billing", 1: "delivery", 2: "returns"}
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "pay", "late", "back", "the", "my"]
TOKENIZER = hf.BertTokenizer(vocab={word: index for index, word in enumerate(WORDS)})
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
NO_DROPOUT = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}


def bert(kind=hf.BertForSequenceClassification, names=NAMES):
    options = {"intermediate_size": 16, "initializer_range": 0.2, **SIZES, **NO_DROPOUT}
    return kind(hf.BertConfig(vocab_size=len(WORDS), id2label=names, **options))


def texts_and_rows(size, seed):
    """The first word gives the class, unless it is one of the last two."""
    rng = np.random.default_rng(seed)
    words = [rng.integers(5, 10, rng.integers(1, 5)) for _ in range(size)]
    texts = [" ".join(WORDS[word] for word in row) for row in words]
    labels = [row[0] - 5 if row[0] < 8 else rng.integers(3) for row in words]
    return texts, [TOKENIZER(t) | {"labels": int(y)} for t, y in zip(texts, labels, strict=True)]
