"""A loader is judged by the indices that it draws."""

import pytest
import torch
from accelerate.data_loader import BatchSamplerShard, IterableDatasetShard
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

from tests.catalogue import one_warning
from torch_cutoff import SelectiveClassifier, certify

LABELS = torch.arange(4000) % 20 == 0
SCORES = torch.randn(4000, generator=torch.Generator().manual_seed(0)) + 3 * LABELS
DATASET, WEIGHTS = TensorDataset(SCORES, LABELS), torch.where(LABELS, 19.0, 1.0)
BALANCED = torch.cat([LABELS.nonzero()[:, 0], (~LABELS).nonzero()[:200, 0]]).tolist()


def certified(loader, **target):
    return SelectiveClassifier(nn.Identity()).certify(loader, **(target or {"ppv": 0.5}))


def drawn_by(sampler, **options):
    return DataLoader(DATASET, 100, sampler=sampler, **options)


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (lambda: drawn_by(list(data.WeightedRandomSampler(WEIGHTS, 4000))), "draws some again"),
        (lambda: drawn_by([*range(4000), 7]), "draws some again"),
        (lambda: DataLoader(DATASET, batch_sampler=[[0, 1], [1, 2]]), "draws some again"),
        (lambda: iter(drawn_by(data.RandomSampler(DATASET, True))), "draws some again"),
        (lambda: drawn_by(data.WeightedRandomSampler(WEIGHTS, 1000, False)), "on every pass"),
        (lambda: drawn_by(data.WeightedRandomSampler(SCORES.abs(), 1000, False)), "on every pass"),
        (lambda: drawn_by(BALANCED), "some classes more often"),
        (lambda: DataLoader(DATASET, batch_sampler=[BALANCED]), "some classes more often"),
        (lambda: drawn_by(data.SubsetRandomSampler(BALANCED)), "some classes more often"),
    ],
)
def test_a_loader_that_repeats_or_favours_rows_is_refused(loader, message):
    with pytest.raises(ValueError, match=message):
        certified(loader())


@pytest.mark.parametrize(
    ("loader", "rows"),
    [
        (lambda: DataLoader(DATASET, 300, shuffle=True, drop_last=True), 3900),
        (lambda: drawn_by(data.WeightedRandomSampler(WEIGHTS, 4000, False)), 4000),
        (lambda: drawn_by(data.RandomSampler(DATASET, num_samples=3000)), 3000),
        (lambda: drawn_by(data.SubsetRandomSampler(range(1000, 4000))), 3000),
        (lambda: drawn_by(data.DistributedSampler(DATASET, 3, 1)), 1334),
        (lambda: DataLoader(DATASET, None, sampler=torch.randperm(4000).split(100)), 4000),
    ],
)
def test_an_honest_loader_is_taken(loader, rows):
    assert certified(loader()).rows == rows


def test_a_balanced_sample_serves_a_promise_that_does_not_mind_the_classes_shares():
    for target in ({"miss_rate": 0.1}, {"ppv": 0.2, "prevalence": 0.05}):
        expected = certify(SCORES[BALANCED], LABELS[BALANCED], **target).rule
        assert certified(drawn_by(BALANCED), **target).rule == expected


def test_a_sampler_may_pass_over_rows_that_have_no_label_or_cannot_be_read():
    class Patchy(data.Dataset):
        def __len__(self):
            return 4000

        def __getitem__(self, index):
            if index >= 3000:
                raise OSError
            return SCORES[index], int(LABELS[index]) if index < 2000 else -100

    assert certified(DataLoader(Patchy(), 100, sampler=range(2000))).rows == 2000


def test_looking_at_a_sampler_changes_no_later_draw():
    def draw_after(**target):
        torch.manual_seed(0)
        certified(DataLoader(DATASET, 100, shuffle=True), **target)
        return torch.rand(())

    assert draw_after(ppv=0.5) == draw_after(ppv=0.5, confidence=None)


def test_a_sampler_that_looking_would_use_up_gets_a_warning():
    with one_warning("cannot be checked"):
        assert certified(drawn_by(iter(range(4000)))).rows == 4000


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("rows", [20, 64, 90, 128, 130])
def test_the_rows_that_accelerate_pads_its_shards_with_are_left_out(rows, split):
    """Each row is a group of its own, so the groups count the distinct rows."""
    items = [{"input": SCORES[i], "labels": i % 2, "groups": i, "weight": 1} for i in range(rows)]
    counts = []
    for rank in range(2):
        batches = data.BatchSampler(range(rows), 32 if split else 16, drop_last=False)
        loader = DataLoader(items, batch_sampler=BatchSamplerShard(batches, 2, rank, split))
        with pytest.warns(UserWarning, match="sync = True|wrong way|decides none"):
            certificate = certified(loader, miss_rate=0.9, confidence=0.1)
        assert certificate.groups == certificate.rows
        counts.append(certificate.rows)
    assert sum(counts) == rows


def test_a_stream_that_accelerate_pads_is_refused():
    loader = DataLoader(IterableDatasetShard(DATASET, 64, num_processes=2), 64)
    with pytest.warns(UserWarning, match="sync = True"), pytest.raises(ValueError, match="stream"):
        certified(loader)
