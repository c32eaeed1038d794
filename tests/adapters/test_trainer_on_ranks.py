"""The manual's Hugging Face recipe on two real processes, on loopback."""

import datetime
import os
import sys

import torch
import torch.distributed as dist
import transformers as hf

from tests.adapters.tiny import TOKENIZER, bert, texts_and_rows
from torch_cutoff import Certificate, SelectiveClassifier
from torch_cutoff.huggingface import SelectivePipeline, save_pretrained

ROWS = texts_and_rows(201, 1)[1]
PADDED = {"padding": "max_length", "max_length": 6}  # a dispatcher joins batches
WAYS = {
    "shards": {},
    "split": {"split_batches": True},
    "dispatched": {"dispatch_batches": True},
}


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ |= {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": "2"}
    os.environ |= {"LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timeout, world_size=2, rank=rank)
    scorer, rows = bert(), [row | {"groups": index} for index, row in enumerate(ROWS)]
    for way, config in WAYS.items():
        arguments = hf.TrainingArguments(
            folder / way,
            learning_rate=0.02,
            max_steps=30,
            per_device_eval_batch_size=64,
            accelerator_config=config,
            remove_unused_columns=False,
            save_strategy="no",
            disable_tqdm=True,
            use_cpu=True,
        )
        collator = hf.DataCollatorWithPadding(TOKENIZER, **PADDED)
        trainer = hf.Trainer(scorer, arguments, collator, texts_and_rows(400, 0)[1])
        if way == "shards":
            trainer.train()
        loader = trainer.get_test_dataloader(rows)
        drawn = torch.tensor(sum(len(batch["labels"]) for batch in loader))
        dist.all_reduce(drawn)
        assert drawn > len(rows)

        model = SelectiveClassifier(scorer, num_classes=3).eval()
        model.cutoff.sync = True
        model.certify(loader, risk=0.5)
        save_pretrained(model, folder / way, TOKENIZER)
    dist.destroy_process_group()


def test_each_row_is_certified_once(tmp_path):
    """Each row is a group of its own, so the groups count the distinct rows."""
    torch.multiprocessing.spawn(worker, (tmp_path,), nprocs=2)
    counts = torch.tensor([row["labels"] for row in ROWS]).bincount().tolist()
    for way in WAYS:
        certificate = Certificate.load(tmp_path / way)
        assert (certificate.rows, certificate.groups) == (201, 201)
        text = " ".join(str(certificate).split())
        lines = zip(("billing", "delivery", "returns"), counts, strict=True)
        assert all(f"{name} {count} " in text for name, count in lines)
        assert SelectivePipeline.from_pretrained(tmp_path / way)("pay") == "billing"
