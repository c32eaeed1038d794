"""Do our losses harm an ordinary fine-tune of a small transformer with a rare class?"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
import transformers
from torch import nn

from benchmarks.timing import print_header, print_row
from torch_cutoff import CutoffLoss

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
EPOCHS, BATCH, LEARNING_RATE = 2, 16, 5e-5
LOSSES = {
    "cross-entropy": nn.CrossEntropyLoss,
    "`CutoffLoss()`": CutoffLoss,
    "`CutoffLoss(risk=0.02)`": partial(CutoffLoss, risk=0.02),
}
SHARES = (0.7, 0.2, 0.1)  # of the intents, for each class


def merged(texts: dict, seed: int) -> dict[str, int]:
    """The class of each intent, drawn at random."""
    intents = sorted({intent for _, intent in texts["train"]})
    places = (np.random.default_rng(seed).permutation(len(intents)) + 0.5) / len(intents)
    return dict(zip(intents, np.cumsum(SHARES).searchsorted(places).tolist(), strict=True))


def fine_tune(file: Path, loss: str, seed: int) -> tuple[float, float]:
    """The accuracy on test rows, and the recall of the rarest class."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    texts = json.loads(file.read_text())
    class_of, tokenizer = merged(texts, seed), transformers.AutoTokenizer.from_pretrained(MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        MODEL, num_labels=len(SHARES)
    )

    def scored(rows: list) -> tuple[torch.Tensor, torch.Tensor]:
        tokens = tokenizer([text for text, _ in rows], padding=True, return_tensors="pt")
        return model(**tokens).logits, torch.tensor([class_of[intent] for _, intent in rows])

    train, criterion = texts["train"], LOSSES[loss]()
    batches = [rows for _ in range(EPOCHS) for rows in torch.randperm(len(train)).split(BATCH)]
    optimizer = torch.optim.AdamW(model.train().parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for rows in batches:
        optimizer.zero_grad()
        criterion(*scored([train[row] for row in rows])).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()

    model.eval()
    with torch.no_grad():
        logits, labels = scored(texts["test"])
    is_right = (logits.argmax(1) == labels).float()
    return float(is_right.mean()), float(is_right[labels == len(SHARES) - 1].mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help='JSON whose "train" and "test" list [text, intent]')
    file, seeds = parser.parse_args().file, range(3)
    print_header("Fine-tuning", "loss", "accuracy, by seed", "recall of the rare class")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = {loss: pool.map(partial(fine_tune, file, loss), seeds) for loss in LOSSES}
        for loss, results in runs.items():
            columns = zip(*results, strict=True)
            print_row(loss, *(", ".join(f"{share:.1%}" for share in shares) for shares in columns))
