"""Choosing which rows to label."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import walks
from benchmarks.populations import POPULATIONS
from tests.catalogue import class_rows
from tests.scorers import top_logit
from torch_cutoff import (
    Certificate,
    ClassRule,
    Monitor,
    UncertifiableError,
    certify,
    rows_to_label,
    summarize,
)
from torch_cutoff._calibration.certified.sequential_test import boundary

LOGITS, TRUTH = class_rows(3000, 4)
PLAN = {"risk": 0.2, "budget": 200}
NAMES = np.array(["cat", "dog", "emu", "owl"], object)


def labelled(scores=LOGITS, truth=TRUTH, round_size=20, **changes):
    labels = torch.full_like(truth, -100)
    while len(rows := rows_to_label(scores, labels, **PLAN | changes, round_size=round_size)):
        assert (labels[rows] == -100).all() and len(rows) <= (round_size or 200)
        labels[rows] = truth[rows]
    return labels


LABELS = labelled()


@pytest.mark.parametrize(("risk", "failure"), [(0.3, 0.05), (0.5, 0.2)])
def test_the_boundary_spends_its_failure_probability_and_no_more(risk, failure):
    needed, rows = boundary(risk, failure, 13), np.arange(1, 14)
    errors = np.array(list(itertools.product((0, 1), repeat=13))).cumsum(1)
    chance = risk ** errors[:, -1] * (1 - risk) ** (13 - errors[:, -1])
    passed_by = chance @ np.maximum.accumulate(rows >= needed[errors], 1)
    assert (passed_by <= failure * (rows / 13) ** 2).all() and passed_by[-1] > failure / 3


def test_it_keeps_to_its_budget_and_beats_random_labels():
    certificate = certify(LOGITS, LABELS, **PLAN)
    assert certificate.rows == (LABELS != -100).sum() <= 200
    new_logits, new_truth = class_rows(20_000, 4, seed=1)
    assert summarize(certificate.decide(new_logits), new_truth).risk < 0.2

    rng, found = np.random.default_rng(0), []
    for _ in range(15):
        sureness, is_right = POPULATIONS["rising"].draw(rng, 2000)
        *_, grades = walks.rounds(sureness, is_right, 50, risk=0.1, budget=200)
        chosen = walks.certified_edge(sureness, grades, risk=0.1, budget=200)
        random = walks.certified_edge(sureness[:200], is_right[:200], risk=0.1)
        found.append([np.mean(sureness > edge) for edge in (chosen, random)])
    chosen, random = np.mean(found, 0)
    assert chosen > random + 0.05


@pytest.mark.parametrize("name", ["flat", "flat, five ties"])
def test_sorted_pools_and_early_stops_keep_the_guarantee(name):
    """At a confidence of 0.7, so that few trials tell a true test from a broken one."""
    rng, population, failures = np.random.default_rng(0), POPULATIONS[name], 0
    plan = {"risk": 0.1, "budget": 40, "confidence": 0.7}
    for _ in range(200):
        sureness, is_right = population.draw(rng, 300)
        order = np.lexsort((is_right, sureness))
        looks = walks.rounds(sureness[order], is_right[order], 20, **plan)
        failures += any(walks.certified_edge(sureness[order], g, **plan) < np.inf for g in looks)
    assert 25 < failures < 73  # 60 are allowed, with a deviation of 6.5


@pytest.mark.filterwarnings("ignore:.*were asked for and left blank")
def test_the_user_may_look_after_every_round_and_leave_one_half_done():
    labels, edges = torch.full_like(TRUTH, -100), []
    with pytest.raises(UncertifiableError, match="No cut has passed yet"):
        certify(LOGITS, labels, **PLAN)
    for size in itertools.cycle((30, None, 7)):
        if not len(rows := rows_to_label(LOGITS, labels, **PLAN, round_size=size)):
            break
        labels[rows[len(rows) // 2 :]] = TRUTH[rows[len(rows) // 2 :]]
        try:
            edges.append(certify(LOGITS, labels, **PLAN).rule.edge[0].item())
        except UncertifiableError:
            assert not edges
    assert len(set(edges)) > 2 and edges == sorted(edges, reverse=True)
    assert (labels != -100).sum() <= 200


def test_full_rounds_certify_no_more_than_the_rows_that_are_sure_to_be_needed():
    one_by_one = certify(LOGITS, labelled(round_size=None), **PLAN)
    assert one_by_one.rule.edge[0] <= certify(LOGITS, LABELS, **PLAN).rule.edge[0]


def test_the_rows_that_it_asks_for_never_change():
    """A column that was begun with an earlier release must go on."""
    sureness, grades = np.arange(1000.0), np.full(1000, -100)
    rows = rows_to_label(sureness, correct=grades, risk=0.1, budget=100)
    of_classes = rows_to_label(
        np.arange(3000.0).reshape(-1, 3) ** 2 % 7, grades, risk=0.1, budget=200
    )
    assert of_classes[:4].tolist() == [550, 312, 508, 466]
    assert (len(rows), rows[:4].tolist()) == (45, [926, 638, 660, 894])


def test_logits_whose_top_is_always_zero_are_shuffled_anew():
    pools = [z - z.amax(1, keepdim=True) for z in (LOGITS, 2 * LOGITS)]
    first, second = (rows_to_label(z, torch.full_like(TRUTH, -100), **PLAN) for z in pools)
    assert len(set(first.tolist()) & set(second.tolist())) < len(first) / 2


def test_a_spreadsheet_of_names_with_blanks(tmp_path):
    table = pd.DataFrame(LOGITS.numpy(), columns=NAMES).assign(label=None)
    while len(rows := rows_to_label(table[NAMES], table.label, **PLAN, round_size=20)):
        table["label"] = table.label.astype(object)
        table.loc[rows, "label"] = NAMES[TRUTH[rows]]
        table.to_csv(tmp_path / "pool.csv", index=False)
        table = pd.read_csv(tmp_path / "pool.csv")
    assert table.label.notna().tolist() == (LABELS != -100).tolist()
    assert certify(table[NAMES], table.label, **PLAN).classes == tuple(NAMES)


@pytest.mark.parametrize(
    "options", [{"rank_by": top_logit}, {"unknown_label": -1}, {"seed": 3}, {"first_cut": 0.5}]
)
def test_options(options):
    truth = TRUTH.masked_fill(torch.arange(3000) % 40 == 0, options.get("unknown_label", 0))
    options = options | {"risk": 0.35}  # so loose that no shuffle fails
    labels = labelled(truth=truth, **options)
    certificate = certify(LOGITS, labels, **PLAN | options)
    out, known = certificate.decide(LOGITS), labels != -100
    errors = (out.accepted & known & (out.label != labels)).sum()
    assert f"{errors} of those were wrong" in " ".join(str(certificate).split())
    assert out.accepted.float().mean() > options.get("first_cut", 0.2) - 0.05
    assert certificate.rule.rank_by is options.get("rank_by")


def test_probabilities_are_ranked_by_their_logarithms():
    chances = LOGITS.softmax(1)
    certificate = certify(chances, labelled(chances), **PLAN)
    assert certificate.scale == "probabilities"
    expected = ClassRule(certificate.rule.edge).decide(LOGITS).accepted
    assert (certificate.decide(chances).accepted != expected).sum() < 3 < expected.sum()


def test_the_certificate_speaks_of_the_pool_and_a_monitor_stays_quiet_on_it(tmp_path):
    certify(LOGITS, LABELS, **PLAN).save(tmp_path)
    certificate = Certificate.load(tmp_path)
    decided = certificate.decide(LOGITS).accepted.sum()
    assert f"whole pool, it decides {decided:,} " in " ".join(str(certificate).split())
    monitor = Monitor(certificate)
    monitor.update(certificate.decide(class_rows(20_000, 4, seed=1)[0]))
    assert not monitor.alarm


EASY = TRUTH.masked_fill((LOGITS.argmax(1) != TRUTH) | (torch.arange(3000) > 250), -100)
ONE_MORE = LABELS.clone()
ONE_MORE[LOGITS.softmax(1).amax(1).argmin()] = 0


@pytest.mark.parametrize("call", [certify, rows_to_label])
@pytest.mark.parametrize(
    "changes",
    [
        *({"budget": 201}, {"budget": 2400}, {"risk": 0.11}, {"confidence": 0.9}),
        *({"first_cut": 0.3}, {"seed": 1}, {"rank_by": top_logit}),
        *({"scores": 1.001 * LOGITS}, {"scores": LOGITS[1:], "labels": LABELS[1:]}),
        {"scores": LOGITS.flip(0), "labels": LABELS.flip(0)},
        *({"labels": EASY}, {"labels": TRUTH}, {"labels": ONE_MORE}),
    ],
)
def test_other_labels_another_pool_or_another_plan_are_refused(call, changes):
    with pytest.raises(ValueError, match="not those that rows_to_label asks for"):
        call(**{"scores": LOGITS, "labels": LABELS, **PLAN} | changes)


def test_forgetting_the_budget_gets_a_warning_and_random_labels_get_none():
    sureness, grades = LOGITS.softmax(1).amax(1), (LOGITS.argmax(1) == TRUTH).long()
    for scores, given in ((LOGITS, "labels"), (sureness, "correct")):
        column = TRUTH if given == "labels" else grades
        with pytest.warns(UserWarning, match="certify with its budget="):
            certify(scores, **{given: column.masked_fill(LABELS < 0, -100)}, risk=0.3)
        certify(scores, **{given: column.masked_fill(torch.arange(3000) > 300, -100)}, risk=0.3)


def test_a_first_cut_that_fails_ends_the_walk():
    wrong = (LOGITS.argmax(1) + 1) % 4
    labels = labelled(truth=wrong)
    assert (labels != -100).sum() <= 40
    with pytest.raises(UncertifiableError, match=r"first cut.*cannot pass.*Each try"):
        certify(LOGITS, labels, **PLAN)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 10}, "at least 14 labels"),
        ({"budget": 0}, "budget must be a whole number"),
        ({"budget": 10**6}, "at most 100,000"),
        ({"risk": 0}, "No number of labels"),
        ({"risk": None, "ppv": 0.9}, "certifies one risk"),
        ({"confidence": None}, "at a confidence level"),
        ({"first_cut": 2}, "first_cut must be in"),
        ({"budget": None, "first_cut": 0.2}, "Pass budget= too"),
        ({"scores": LOGITS[:, 0], "labels": LABELS.clamp(max=1)}, "budget= needs"),
        ({"labels": None, "correct": torch.full((3000, 4), -100)}, "one sureness for each"),
        ({"labels": LABELS[:9]}, "a label for each row of the pool"),
        ({"labels": LABELS.where(LABELS < 0, 7)}, "class indices"),
        ({"scores": LOGITS.index_fill(0, torch.tensor([5]), torch.nan)}, "finite"),
        *(({name: torch.ones(3000)}, f"takes no {name}") for name in ("weight", "groups", "by")),
        ({"per_class": True}, "takes no per_class"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        certify(**{"scores": LOGITS, "labels": LABELS, **PLAN} | changes)


def test_a_row_that_is_left_blank_is_named_until_it_counts_as_wrong():
    logits, truth = class_rows(5000, 3)
    options = {"risk": 0.2, "budget": 400, "unknown_label": -1}
    labels, is_unclear = torch.full((5000,), -100), torch.arange(5000) % 50 == 1
    with pytest.warns(UserWarning, match="labels after them are waiting") as caught:
        for _ in range(8):
            rows = rows_to_label(logits, labels, **options, round_size=50)
            labels[rows] = truth[rows].masked_fill(is_unclear[rows], -100)
    named = re.search(r"such as \[(\d+)", str(caught[0].message))
    assert is_unclear[int(named[1])]
    with pytest.warns(UserWarning, match="give it the unknown_label"):
        stalled = certify(logits, labels, **options).decide(logits)

    with warnings.catch_warnings(action="ignore"):
        while len(rows := rows_to_label(logits, labels, **options, round_size=50)):
            labels[rows] = truth[rows].masked_fill(is_unclear[rows], -1)
    assert certify(logits, labels, **options).decide(logits).accepted.sum() > stalled.accepted.sum()
