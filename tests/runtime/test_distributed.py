"""Two real gloo processes, on loopback."""

import copy
import datetime
import os
import sys
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler, Subset, TensorDataset

from tests.catalogue import class_rows, logistic_rows, mlp
from torch_cutoff import Band, CutoffLayer, CutoffLoss, SelectiveClassifier, summarize
from torch_cutoff._training import default_term
from torch_cutoff.metrics import SelectiveMetrics

INPUTS, LABELS = logistic_rows(200)
SHARDS = {
    "even": torch.arange(200) < 100,
    "uneven": torch.arange(200) < 13,
    "one class each": LABELS,
    "no rows": torch.zeros(200, dtype=torch.bool),
}


def model_pair(**options):
    torch.manual_seed(0)
    scorer = mlp()
    return [
        SelectiveClassifier(
            copy.deepcopy(scorer), CutoffLayer(error_rate=0.1, sync=sync, **options)
        )
        for sync in (True, False)
    ]


def check_gradients(mine, weight, **options):
    shared, alone = model_pair(**options)
    wrapped, local = DistributedDataParallel(shared), None if weight is None else weight[mine]
    for _ in range(2):
        out = wrapped(INPUTS[mine], LABELS[mine], local)
        CutoffLoss(sync=True)(out, LABELS[mine], local).backward()
        CutoffLoss()(alone(INPUTS, LABELS, weight), LABELS, weight).backward()
    torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (shared, alone)))
    torch.testing.assert_close(shared.cutoff.band, alone.cutoff.band)


def check_plain_logits(mine):
    for outputs, labels in ((1, LABELS), (3, class_rows(200, 3)[1])):
        torch.manual_seed(0)
        alone = mlp(outputs=outputs)
        shared = DistributedDataParallel(copy.deepcopy(alone))
        CutoffLoss(sync=True)(shared(INPUTS[mine]), labels[mine]).backward()
        CutoffLoss()(alone(INPUTS), labels).backward()
        torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (shared, alone)))


def check_targets(mine):
    scores = INPUTS[:, 0] - INPUTS[:, 1]
    for logits, labels, options in (
        (*class_rows(200, 3), {"risk": 0.05}),
        (*class_rows(200, 3), {"coverage": 0.5}),
        (scores, LABELS, {"miss_rate": 0.1, "pos_weight": 2.0}),
    ):
        shared, alone = (CutoffLoss(**options, sync=sync) for sync in (True, False))
        for criterion in (shared, alone):
            criterion.recent.counts[1] = 100
        logits = logits.clone().requires_grad_()
        earlier = torch.arange(200) % 4 == 0  # these fill up the next batch
        shared(logits[mine & earlier], labels[mine & earlier])
        alone(logits[earlier], labels[earlier])
        losses = shared(logits[mine], labels[mine]), alone(logits, labels)
        own, whole = (torch.autograd.grad(loss, logits)[0][mine] for loss in losses)
        # DDP would then average over the two ranks.
        torch.testing.assert_close((losses[0], own / 2), (losses[1], whole))
        torch.testing.assert_close(shared.state_dict(), alone.state_dict())
        torch.testing.assert_close(shared.stats(), alone.stats())
    for logits, labels, options in (
        (*class_rows(200, 3), {"coverage": 0.9, "num_classes": 3, "per_class": True}),
        (scores, LABELS, {"risk": 0.1}),
    ):
        shared, alone = (CutoffLayer(**options, sync=sync) for sync in (True, False))
        torch.testing.assert_close(shared(logits[mine], labels[mine]), alone(logits, labels))
        torch.testing.assert_close(shared.band, alone.band)


def check_calibration_and_metric(mine):
    shared, alone = model_pair()
    batches = [(INPUTS[mine], LABELS[mine])] if mine.any() else []
    torch.testing.assert_close(
        shared.calibrate(batches, coverage=0.8), alone.calibrate([(INPUTS, LABELS)], coverage=0.8)
    )
    band = Band(-0.5, 0.5)
    metric = SelectiveMetrics(band)
    metric.update(INPUTS[mine, 0], LABELS[mine])
    summary = summarize(band.decide(INPUTS[:, 0]), LABELS)
    for name, value in metric.compute().items():
        assert value == pytest.approx(getattr(summary, name))
    logits, labels = class_rows(200, 3)
    for options in ({"risk": 0.1}, {"measure": "aurc"}):
        shared, alone = (
            SelectiveMetrics(**options, num_classes=3, sync_on_compute=sync)
            for sync in (True, False)
        )
        for rows in mine.nonzero()[:, 0].split(30) if mine.any() else ():
            shared.update(logits[rows], labels[rows])
        alone.update(logits, labels)
        with warnings.catch_warnings(action="ignore"):  # that a rank has had no batch
            torch.testing.assert_close(shared.compute(), alone.compute())


def check_many_classes(mine, **options):
    labels = class_rows(200, 3)[1].masked_fill(torch.arange(200) < 5, -100)
    torch.manual_seed(0)
    shared = SelectiveClassifier(mlp(outputs=3), num_classes=3)
    alone, wrapped = copy.deepcopy(shared), DistributedDataParallel(shared)
    shared.cutoff.sync = True
    # The ranks need not agree on the kind of label.
    own = labels[mine]
    is_soft = dist.get_rank() == 1 and (own >= 0).all()
    own = torch.nn.functional.one_hot(own, 3).float() if is_soft else own
    CutoffLoss(sync=True, **options)(wrapped(INPUTS[mine], own), own).backward()
    CutoffLoss(**options)(alone(INPUTS, labels), labels).backward()
    torch.testing.assert_close(*([p.grad for p in m.parameters()] for m in (shared, alone)))
    rule = shared.calibrate([(INPUTS[mine], labels[mine])], coverage=0.8)
    torch.testing.assert_close(rule, alone.calibrate([(INPUTS, labels)], coverage=0.8))


def check_remember(mine):
    labels = class_rows(200, 3)[1]
    torch.manual_seed(0)
    shared = SelectiveClassifier(mlp(outputs=3), num_classes=3).eval()
    alone = copy.deepcopy(shared)
    shared.cutoff.sync = True
    for model, rows in ((shared, mine), (alone, slice(None))):
        model.remember([(INPUTS[rows], labels[rows])])
        model.calibrate([(-INPUTS[rows], labels[rows])], coverage=0.8)
    assert torch.equal(shared(INPUTS / 2).accepted, alone(INPUTS / 2).accepted)


def check_errors(rank):
    shared, _ = model_pair()
    out = shared(INPUTS, LABELS)
    labels, inputs = (LABELS + 5, INPUTS / 0) if rank else (LABELS, INPUTS)
    calls = {
        "labels must be": lambda: shared(INPUTS, labels),
        "labels must be bool": lambda: CutoffLoss(sync=True)(out, labels),
        "needs labels": lambda: shared(INPUTS, None if rank else LABELS),
        "cannot be multiplied": lambda: shared(INPUTS[:, rank:], LABELS),
        "match in shape": lambda: shared.calibrate([(INPUTS, LABELS[rank:])], coverage=0.8),
        "coverage must be": lambda: shared.calibrate([(INPUTS, LABELS)], coverage=0.8 + rank),
        "finite": lambda: shared.calibrate([(inputs, LABELS)], coverage=0.8),
        "no rows": lambda: shared(INPUTS[:0], LABELS[:0]),
    }
    for message, call in calls.items():
        with pytest.raises((ValueError, RuntimeError), match=message):
            call()
    assert not CutoffLoss(sync=True)(shared(inputs, LABELS), LABELS).isfinite()
    assert shared.cutoff.band == out.band


def check_loaders(rank):
    scores, labels = 3 * INPUTS[:199, 0], LABELS[:199]
    rows, model = TensorDataset(scores, labels), SelectiveClassifier(torch.nn.Identity())
    model.cutoff.sync = True

    def certified(dataset, sampler=None):
        return model.certify(DataLoader(dataset, 32, sampler=sampler), npv=0.3).rows

    assert certified(rows, DistributedSampler(rows, drop_last=True)) == 198
    assert certified(Subset(rows, range(rank, 198, 2))) == 198  # the same indices, of other rows
    assert certified(rows, (labels == rank).nonzero()[:, 0].tolist()) == 199
    with pytest.raises(ValueError, match="DistributedSampler pads"):
        certified(rows, DistributedSampler(rows))
    with pytest.raises(ValueError, match="hold the same rows"):
        certified(rows, RandomSampler(rows))
    with pytest.raises(ValueError, match="draws some again"):
        certified(rows, [*range(100), *[0] * rank])


def check_broadcast_of_a_float64_band(rank):
    _, model = model_pair()
    wrapped = DistributedDataParallel(model.eval())
    band = Band(*torch.tensor([0.1, 0.7], dtype=torch.float64))
    if rank == 0:
        model.cutoff.band = band
    wrapped(INPUTS)
    assert model.cutoff.band == band


def check_fully_sharded_calibration():
    sharded, alone = model_pair()
    fully_shard(sharded, mesh=init_device_mesh("cpu", (2,)))
    sharded.cutoff.sync = False
    bands = [model.calibrate([(INPUTS, LABELS)], coverage=0.8) for model in (sharded, alone)]
    assert bands[0] == bands[1]
    assert sharded.certificate.valid
    sharded.eval()(INPUTS)
    assert str(sharded.certificate) == str(alone.certificate)


def check_that_collectives_use_the_scores_device():
    """The meta device stands for a GPU beside a layer on the CPU."""
    shared, _ = model_pair()
    shared.scorer.to("meta")
    for call in (
        lambda: shared(INPUTS.to("meta"), LABELS),
        lambda: shared.cutoff(INPUTS[:, 0].to("meta"), LABELS),
        lambda: shared.calibrate([], coverage=0.8),
    ):
        with (
            mock.patch.object(dist, "all_reduce", side_effect=KeyError) as reduce,
            pytest.raises(KeyError),
        ):
            call()
        assert reduce.call_args.args[0].is_meta


def worker(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    default_term.EARLIEST = -3.0  # so that the term counts, in part, for untrained scorers
    for first in SHARDS.values():
        mine = ~first if rank else first
        check_gradients(mine, None)
        check_gradients(mine, None, temperature=0.5, relative=True)
        check_gradients(mine, INPUTS[:, 4].relu(), temperature=0.5)
        check_plain_logits(mine)
        check_targets(mine)
        check_calibration_and_metric(mine)
        check_many_classes(mine)
    check_many_classes(SHARDS["even"] ^ bool(rank), class_weight=[1, 2, 3])
    for name in ("uneven", "no rows"):
        check_remember(SHARDS[name] ^ bool(rank))
    check_errors(rank)
    check_loaders(rank)
    check_broadcast_of_a_float64_band(rank)
    check_fully_sharded_calibration()
    check_that_collectives_use_the_scores_device()
    dist.destroy_process_group()


def test_two_ranks_act_as_one_process(tmp_path):
    torch.multiprocessing.spawn(worker, ((tmp_path / "store").as_uri(),), nprocs=2)
