"""What a loss with a target remembers: small batches, its state, and what it tells of itself."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as distributed_checkpoint
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

from tests.catalogue import one_warning
from tests.training.test_targets import (
    CASES,
    CLASSES,
    LOGITS,
    POSITIVE,
    SCORES,
    cases,
    loss_and_gradient,
    sure_of_reach,
)
from torch_cutoff import CutoffLoss, calibrate, summarize
from torch_cutoff._runtime import internals
from torch_cutoff._training import recent

TASKS = SCORES[:, None].repeat(1, 3), POSITIVE[:, None].repeat(1, 3)


def holder(**options):
    return nn.ModuleDict({"scorer": nn.Linear(1, 1), "criterion": CutoffLoss(**options)})


@cases
@pytest.mark.parametrize("size", [1, 8, 100])
def test_a_small_batch_is_solved_with_the_last_rows(target, logits, labels, size):
    criterion = sure_of_reach(target)
    for rows in torch.arange(300, size - 1, -1).split(50):  # the newest row comes first
        loss_and_gradient(criterion.band_term, logits[rows.flip(0)], labels[rows.flip(0)])
    term, gradient = loss_and_gradient(criterion.band_term, logits[:size], labels[:size])
    whole, expected = loss_and_gradient(sure_of_reach(target).band_term, logits[:256], labels[:256])
    torch.testing.assert_close(term, whole, atol=1e-5, rtol=0)
    torch.testing.assert_close(gradient, expected[:size] * 256 / size, atol=1e-4, rtol=1e-4)


@cases
def test_masked_rows_take_no_place_among_the_last(target, logits, labels):
    padded, plain = sure_of_reach(target), sure_of_reach(target)
    for start in range(0, 2000, 400):
        batch, is_kept = slice(start, start + 400), torch.rand(400) < 0.2
        found = loss_and_gradient(padded, logits[batch], labels[batch], is_kept)
        loss, gradient = loss_and_gradient(plain, logits[batch][is_kept], labels[batch][is_kept])
        torch.testing.assert_close((found[0], found[1][is_kept]), (loss, gradient))
    loss, gradient = loss_and_gradient(padded, logits[:8], labels[:8], torch.zeros(8))
    assert loss == 0 and not gradient.any()
    torch.testing.assert_close(padded.stats(), plain.stats(), equal_nan=True)


@pytest.mark.parametrize("case", ["many risk", "many coverage", "two risk", "two misses"])
@pytest.mark.parametrize("size", [2, 8])
def test_the_gates_open_for_micro_batches(case, size):
    target, logits, labels = CASES[case]
    criterion = CutoffLoss(**target)
    for rows in torch.arange(256 + 500 * size).remainder(2000).split([256] + 500 * [size]):
        criterion.band_term(logits[rows], labels[rows])
    large = CutoffLoss(**target)
    for rows in torch.arange(256 + 500 * size).remainder(2000).split(256):
        large.band_term(logits[rows], labels[rows])
    assert criterion.reach > 0.25
    assert (criterion.reach - large.reach).abs() < 0.25 > (criterion.room - large.room).abs()


def test_heads_with_other_classes_do_not_share_rows():
    criterion = sure_of_reach({"risk": 0.05})
    few = LOGITS[:50, :3], CLASSES[:50] % 3
    for batch in ((LOGITS[:50], CLASSES[:50]), few, (SCORES[:50], POSITIVE[:50]), few):
        alone = sure_of_reach({"risk": 0.05})
        torch.testing.assert_close(*(loss_and_gradient(c, *batch) for c in (criterion, alone)))


@cases
@pytest.mark.parametrize("fault", ["overflow", "label"])
def test_a_batch_that_is_not_finite_is_forgotten(target, logits, labels, fault):
    criterion = CutoffLoss(**target, validate_args=False)
    loss_and_gradient(criterion, logits[:100], labels[:100])
    before = copy.deepcopy(dict(criterion.named_buffers()))
    logits, labels = logits[:20].clone(), labels[:20].long().clone()
    if fault == "overflow":
        logits[0] = torch.inf
    else:
        labels[0] = 77
    assert not loss_and_gradient(criterion, logits, labels)[0].isfinite()
    torch.testing.assert_close(dict(criterion.named_buffers()), before)


def test_a_score_that_is_ruled_out_does_not_spoil_the_next_batch():
    criterion, scores = sure_of_reach({"miss_rate": 0.05}), SCORES[:20].float()
    ruled_out = scores.masked_fill(~POSITIVE[:20], torch.finfo().min)
    loss_and_gradient(criterion, ruled_out, POSITIVE[:20])
    assert loss_and_gradient(criterion, scores, POSITIVE[:20])[1].isfinite().all()


@cases
def test_stats_are_those_of_the_calibrated_rule(target, logits, labels):
    criterion, is_many = CutoffLoss(**target), logits.ndim > 1
    assert criterion.stats()["coverage"].isnan()
    loss_and_gradient(criterion, logits, labels)
    stats = criterion.stats()
    assert list(stats) == ["coverage", "risk", "edge", "reach", "room"]
    assert all(value.shape == () and not value.requires_grad for value in stats.values())

    if not is_many and target.keys() & {"risk", "coverage"}:  # by a band that is centred on 0
        logits, is_many = torch.stack([0 * logits, logits], 1), True
    if is_many:
        target = {"risk": 0.03} if "ppv" in target else target
        rule = calibrate(logits, labels.long(), rank_by="softmax", **target)
        decided, edge = rule.decide(logits).accepted, rule.edge[0]
        wrong = logits.argmax(1) != labels
    else:
        lower, upper = calibrate(logits, labels, **target)
        below = (logits < lower) & bool(target.keys() & {"miss_rate", "npv"})
        above = (logits > upper) & bool(target.keys() & {"false_alarm_rate", "ppv"})
        decided, wrong = below | above, above != labels
        edge = lower if len(target) == 1 else (upper - lower) / 2
    assert stats["coverage"].item() == pytest.approx(decided.float().mean().item(), abs=0.02)
    assert stats["risk"].item() == pytest.approx(wrong[decided].float().mean().item(), abs=0.002)
    assert stats["edge"].item() == pytest.approx(edge.item(), abs=0.1)


def test_stats_follow_the_last_few_thousand_rows():
    criterion = CutoffLoss(risk=0.03)
    for labels in (CLASSES.roll(1), CLASSES):
        for _ in range(10):
            loss_and_gradient(criterion, LOGITS, labels)
    rule = calibrate(LOGITS, CLASSES, risk=0.03, rank_by="softmax")
    expected = summarize(rule.decide(LOGITS), CLASSES).coverage
    assert criterion.stats()["coverage"].item() == pytest.approx(expected, abs=0.01)
    with pytest.raises(ValueError, match="needs a loss with a target"):
        CutoffLoss().stats()


def test_stats_of_edges_that_cross_count_each_row_once():
    criterion = CutoffLoss(miss_rate=0.4, false_alarm_rate=0.4)
    loss_and_gradient(criterion, SCORES, POSITIVE)
    assert criterion.stats()["coverage"] == pytest.approx(1) and criterion.stats()["edge"] == 0


@pytest.mark.parametrize(
    ("labels", "reason"),
    [(CLASSES.roll(1), "out of reach"), (LOGITS.argmax(1), "no room"), (0 * CLASSES, "one class")],
)
def test_a_loss_that_stays_off_says_why_once(labels, reason, monkeypatch):
    monkeypatch.setattr(recent, "IDLE_STEPS", 5)
    criterion = CutoffLoss(risk=0.03)
    for _ in range(4):
        loss_and_gradient(criterion, LOGITS, labels)
    with one_warning(reason):
        for _ in range(10):
            loss_and_gradient(criterion, LOGITS, labels)
    working = CutoffLoss(risk=0.03)
    for _ in range(10):
        loss_and_gradient(working, LOGITS, CLASSES)


@pytest.mark.parametrize("has_hooks", [True, False])
def test_a_checkpoint_that_would_count_a_batch_twice_is_refused(has_hooks, monkeypatch):
    logits = LOGITS[:100].clone().requires_grad_()
    criterion, plain = sure_of_reach({"risk": 0.03}), sure_of_reach({"risk": 0.03})
    if not has_hooks:
        monkeypatch.setattr(internals, "_top_saving_hooks", None)
    with pytest.raises(RuntimeError, match="call the loss outside it"):
        checkpoint(criterion, logits, CLASSES[:100], use_reentrant=False)
    if has_hooks:
        checkpoint(criterion, logits, CLASSES[:100], use_reentrant=True).backward()
    else:
        criterion(checkpoint(torch.clone, logits, use_reentrant=False), CLASSES[:100]).backward()
    with torch.autograd.graph.save_on_cpu():
        _, expected = loss_and_gradient(plain, logits.detach(), CLASSES[:100])
    torch.testing.assert_close((logits.grad, criterion.stats()), (expected, plain.stats()))
    checkpoint(CutoffLoss(), logits, CLASSES[:100], use_reentrant=False).backward()


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.parametrize("use_buffers", [False, True])
def test_num_tasks_fixes_the_state_for_averaging_and_distributed_checkpoints(use_buffers, tmp_path):
    trained, resumed = (holder(miss_rate=0.05, num_tasks=3) for _ in range(2))
    averaged = AveragedModel(trained, use_buffers=use_buffers)
    for _ in range(2):
        loss_and_gradient(trained.criterion, *TASKS)
        averaged.update_parameters(trained)
    assert averaged.module.criterion.reach.all()
    distributed_checkpoint.save(trained.state_dict(), checkpoint_id=tmp_path)
    distributed_checkpoint.load(resumed.state_dict(), checkpoint_id=tmp_path)
    torch.testing.assert_close(resumed.state_dict(), trained.state_dict())


def test_without_num_tasks_the_first_batch_tells_them_with_one_warning():
    criterion, told = CutoffLoss(miss_rate=0.05), CutoffLoss(miss_rate=0.05, num_tasks=3)
    with one_warning("num_tasks="):
        for rows in torch.arange(300).split(100):
            batch = TASKS[0][rows], TASKS[1][rows]
            torch.testing.assert_close(*(loss_and_gradient(c, *batch) for c in (criterion, told)))
    with pytest.raises(ValueError, match="training 3 tasks"):
        loss_and_gradient(criterion, SCORES, POSITIVE)


@pytest.mark.parametrize("tasks", [1, 3])
@pytest.mark.parametrize("is_told", [False, True])
def test_the_counts_are_saved_and_a_checkpoint_without_them_loads(tasks, is_told):
    trained, file = holder(miss_rate=0.05, num_tasks=tasks), io.BytesIO()
    loss_and_gradient(trained.criterion, *(part[:, :tasks] for part in TASKS))
    assert list(trained.criterion.state_dict()) == ["recent.counts"]
    torch.save(trained.state_dict(), file)
    resumed = holder(miss_rate=0.05, num_tasks=tasks if is_told else None).half()
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin in (resumed, copy.deepcopy(trained).half(), pickle.loads(pickle.dumps(trained))):
        torch.testing.assert_close(twin.criterion.state_dict(), trained.criterion.state_dict())
        assert twin.criterion.reach.all()
    for other in (holder(), holder(miss_rate=0.05)):
        resumed.load_state_dict(other.state_dict())
        assert not resumed.criterion.reach.any()
    with pytest.raises(RuntimeError, match="size mismatch"):
        holder(miss_rate=0.05, num_tasks=2).load_state_dict(
            holder(miss_rate=0.05, num_tasks=3).state_dict()
        )


@pytest.mark.parametrize(
    "rebuild",
    [
        lambda old, new: new.load_state_dict(copy.deepcopy(old.state_dict())) and new,
        lambda old, new: new.load_state_dict(copy.deepcopy(old.state_dict()), assign=True) and new,
        lambda old, _: copy.deepcopy(old),
        lambda old, _: pickle.loads(pickle.dumps(old)),
        lambda _, new: new.to("meta").to_empty(device="cpu"),
        lambda *_: CutoffLoss(risk=0.03),
    ],
    ids=["loaded", "assigned", "copied", "unpickled", "moved", "built"],
)
def test_a_loss_that_was_made_in_inference_mode_trains(rebuild):
    losses = CutoffLoss(risk=0.03), CutoffLoss(risk=0.03)
    with torch.inference_mode():
        criterion = rebuild(*losses)
    loss_and_gradient(criterion, LOGITS, CLASSES)
    assert criterion.reach > 0


def test_compiled_code_writes_its_state_in_place_and_is_compiled_once():
    torch.compiler.reset()
    eager, compiled = (CutoffLoss(risk=0.03, validate_args=False) for _ in range(2))
    compiled.compile(fullgraph=True, backend="aot_eager")
    places = [buffer.data_ptr() for buffer in compiled.buffers()]
    for step, rows in enumerate(torch.arange(2000).split(100)):
        with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
            batch = LOGITS[rows].float(), CLASSES[rows]
            found, expected = (loss_and_gradient(c, *batch) for c in (compiled, eager))
        torch.testing.assert_close((found, compiled.stats()), (expected, eager.stats()))
    assert not found[0].isclose(cross_entropy(*batch))
    assert places == [buffer.data_ptr() for buffer in compiled.buffers()]


@pytest.mark.filterwarnings("ignore:This batch has several tasks")
def test_a_state_that_compiled_code_reshapes_is_not_a_cuda_graphs_output():
    outputs = []

    def backend(graph, _):
        (last,) = graph.graph.find_nodes(op="output")
        outputs.extend(node.target for node in last.all_input_nodes)
        return graph

    torch.compiler.reset()
    criterion = CutoffLoss(miss_rate=0.05, validate_args=False)
    criterion.compile(fullgraph=True, backend=backend)
    loss_and_gradient(criterion, *TASKS)
    unsafe = [op for op in outputs if torch.Tag.cudagraph_unsafe in getattr(op, "tags", ())]
    assert len(unsafe) == len(list(criterion.buffers())) == 3
