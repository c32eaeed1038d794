"""A file whose checksum is right gives a ValueError on loading, or an object that works."""

import contextlib
import copy
import pickle
import random

import pytest
import torch

from tests.certificate.cases import CASES, LABELS, LOGITS, NAMES, TAGS
from tests.certificate.test_file import resealed
from tests.scorers import top_logit
from torch_cutoff import Band, Certificate, Monitor, certify
from torch_cutoff._input.naming import Naming

VALUES = [
    *(None, True, False, 0, 1, -1, 2, 5, 0.5, -0.5, 1.0, 1e308, 10**12, 10**400),
    *("", "x", "inf", "-inf", "risk", [], [0], [[]], [1, 2], ["a", "a"], {}, {"a": 1}),
]
SCORES, INDICES, PRESENT = LOGITS[:600], LABELS[:600], TAGS[:600]
GROUPS = torch.arange(600) // 2


def places_in(value):
    """Each container with one of its keys. A long list has only its ends tried."""
    keys = list(value) if isinstance(value, dict) else list(range(len(value)))
    for key in keys if isinstance(value, dict) or len(keys) < 7 else keys[:2] + keys[-1:]:
        yield value, key
        if isinstance(value[key], dict | list) and key != "statement":
            yield from places_in(value[key])


def mutants(file, count):
    rng, text = random.Random(0), file.read_text()

    def change(document):
        for _ in range(rng.choice([1, 1, 1, 2])):
            places = list(places_in(document))
            (container, key), (other, its_key) = rng.choices(places, k=2)
            move = rng.random()
            if move < 0.1:
                del container[key]
            elif move < 0.2 and isinstance(container, list):
                container.append(copy.deepcopy(container[key]))
            else:
                container[key] = copy.deepcopy(other[its_key] if move < 0.3 else rng.choice(VALUES))

    for _ in range(count):
        file.write_text(resealed(text, change))
        yield file


def loaded(kind, file, count):
    found = []
    for mutant in mutants(file, count):
        with contextlib.suppress(ValueError):
            found.append(kind.load(mutant))
    assert 0 < len(found) < count / 2
    return found


def use_monitor(monitor, out, folder):
    """It must read some labels, and ring if every one of them is wrong."""
    promise = monitor._state.promise
    classes = promise.columns.size if promise.columns and promise.columns.are_classes else 2
    wrong = (out.label.long() + 1) % classes
    codes = {index: code for code, index in (promise.naming() or Naming()).numbers().items()}
    labels = [codes.get(index) for index in wrong.flatten().tolist()] if codes else wrong
    if promise.unsure or "coverage" in promise.shares:
        monitor.update(out, groups=False)
    if promise.shares.keys() != {"coverage"} and (not codes or len(codes) == classes):
        labels = torch.tensor(labels, dtype=torch.float64).view_as(wrong) if codes else labels
        monitor.update(out, labels, groups=False)
    monitor.save(folder)
    assert str(Monitor.load(folder)) == str(pickle.loads(pickle.dumps(monitor)))


CERTIFICATES = {
    **{
        name: CASES[name] for name in ("band", "uncertified", "tasks", "answers", "fitted", "model")
    },
    "function": (torch.clone, lambda s: certify(s, LABELS, risk=0.4, rank_by=top_logit, seed=1)),
    "unknown": (
        torch.clone,
        lambda s: certify(
            s,
            (LABELS + 1) * (torch.arange(3000) > 99),
            classes=[1, 2, 3, 4],
            unknown_label=0,
            prevalence=[0.24] * 4 + [0.04],
            risk=0.3,
        ),
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CERTIFICATES)
def test_certificates(name, tmp_path, count=250):
    score, make = CERTIFICATES[name]
    make(score(LOGITS)).save(tmp_path)
    for certificate in loaded(Certificate, tmp_path / "certificate.json", count):
        certificate.save(tmp_path / "again.json")
        assert str(Certificate.load(tmp_path / "again.json")) == str(certificate)
        assert hash(certificate) is not None and repr(certificate)
        if not certificate.valid:
            continue
        out = certificate.rule.decide(score(SCORES))
        try:
            assert certificate.decide(score(SCORES)).accepted.equal(out.accepted)
        except ValueError as error:  # it may now be for other scores, and say so
            assert "This certificate is for" in str(error) or "class_dim" in str(error)
        if "gamma" not in certificate.target and not certificate._record.get("weighted"):
            use_monitor(Monitor(certificate), out, tmp_path)


def monitor_of_tasks():
    certificate = certify(SCORES[:, :2], PRESENT[:, :2], risk=0.2, classes=NAMES[:2], groups=GROUPS)
    monitor, out = Monitor(certificate), certificate.decide(SCORES[:, :2])
    monitor.update(certificate.decide(SCORES[:20, :2]), ~PRESENT[:20, :2], groups=GROUPS[:20])
    return monitor, out


def monitor_of_classes():
    certificate = certify(SCORES, INDICES, ppv=0.6, unknown_label=-1)
    monitor = Monitor(certificate)
    monitor.update(certificate.decide(SCORES[:30]), INDICES[:30])
    return monitor, certificate.decide(SCORES)


def monitor_of_a_target():
    monitor, out = Monitor({"risk": 0.1}), Band(-1, 1).decide(SCORES[:, 0])
    monitor.update(out, PRESENT[:, 0])
    return monitor, out


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [monitor_of_tasks, monitor_of_classes, monitor_of_a_target])
def test_monitors(make, tmp_path, count=300):
    original, out = make()
    original.save(tmp_path / "original.json")
    for monitor in loaded(Monitor, tmp_path / "original.json", count):
        use_monitor(monitor, out, tmp_path)
        assert monitor.alarm


@pytest.mark.parametrize(
    "change",
    [{"spacing": -1}, {"spacing": 4}, {"rate": 5}, {"rate": 0.9}, {"failure": 0}, {"passed": "1"}],
)
def test_a_watch_that_could_hang_or_never_ring_is_refused(change, tmp_path):
    monitor_of_a_target()[0].save(tmp_path)
    file = tmp_path / "monitor.json"
    file.write_text(resealed(file.read_text(), lambda doc: doc["watches"][0].update(change)))
    with pytest.raises(ValueError, match="is no monitor that this library wrote"):
        Monitor.load(file)
