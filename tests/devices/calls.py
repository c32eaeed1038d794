"""Every public call, as functions of a device. Each returns what the CPU must agree with."""

import copy
import tempfile
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_cutoff as tc
from tests.adapters.tiny import TOKENIZER, bert, texts_and_rows
from tests.catalogue import class_rows
from torch_cutoff import huggingface, plots
from torch_cutoff.metrics import SelectiveMetrics

LOGITS, LABELS = class_rows(1600, 4, flaw=3.0)
NOISE = torch.rand(1600, 4, generator=torch.Generator().manual_seed(1))
MASK = NOISE[:, 0] > 0.1
# Scores, their labels, and what a model of them is built with.
KINDS = {
    "one": (LOGITS[:, 1], LOGITS[:, 1].sigmoid() > NOISE[:, 1], {}),
    "tasks": (LOGITS, LOGITS.sigmoid() > NOISE, {"num_tasks": 4}),
    "classes": (LOGITS, LABELS, {"num_classes": 4}),
    "pixels": (
        LOGITS.view(200, 2, 4, 4).movedim(-1, 1),
        LABELS.view(200, 2, 4),
        {"num_classes": 4},
    ),
}
FLAT = ("one", "tasks", "classes")
CALLS = {}


def call(*kinds):
    def register(function):
        for kind in kinds or [None]:
            name = function.__name__ + (f", {kind}" if kind else "")
            CALLS[name] = partial(function, kind=kind) if kind else function
        return function

    return register


def rows_of(kind, device, size=None):
    return tuple(part[:size].to(device, copy=True) for part in KINDS[kind][:2])


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.scale * x


def model_of(kind, device):
    return tc.SelectiveClassifier(Scaled(), **KINDS[kind][2]).to(device)


def with_head(device):
    head = nn.Linear(4, 4, bias=False)
    nn.init.eye_(head.weight)
    return tc.SelectiveClassifier(nn.Sequential(head), num_classes=4).to(device).eval()


def saved_and_loaded(saved, **options):
    with tempfile.TemporaryDirectory() as folder:
        saved.save(folder)
        return type(saved).load(folder, **options)


def with_gradient(loss, scores):
    return loss, torch.autograd.grad(loss, scores)[0]


@call("one", "tasks")
def interval(device, kind):
    scores, labels = rows_of(kind, device, 200)
    found = []
    for options in ({"gamma": 0.1}, {"error_rate": 0.1, "temperature": 0.3}):
        band = tc.cutoff_interval(scores.requires_grad_(), labels, weight=MASK[:200], **options)
        found += [band, with_gradient(band.half_width.sum(), scores), band.decide(scores).sign]
    return found


@call(*FLAT)
def layer(device, kind):
    scores, labels = rows_of(kind, device, 60)
    found = []
    for options in (
        {"error_rate": 0.1},
        {"coverage": 0.8, "temperature": 0.3},
        {"risk": 0.1, "temperature": 0.3, "solver": "cvxpylayers"},
    ):
        own = tc.CutoffLayer(**KINDS[kind][2], **options).to(device)
        edge = own(scores.requires_grad_(), labels)[0]
        found += [with_gradient(edge.sum(), scores), own.eval()(scores)[0], own.band[0]]
    return found


@call()
def constrained_layer(device):
    scores, labels = rows_of("one", device, 60)
    wide = {"solver": "cvxpylayers", "constraints": lambda band: [band.half_width >= 3]}
    model = tc.SelectiveClassifier(Scaled(), tc.CutoffLayer(gamma=0.1, **wide)).to(device)
    smooth = tc.CutoffLayer(risk=0.1, temperature=0.3, **wide).to(device)
    return (
        smooth(scores, torch.ones_like(labels)),
        with_gradient(smooth(scores.requires_grad_(), labels).lower, scores),
        model(scores, labels).band,
        model.calibrate([(scores, labels)], gamma=0.1),
    )


@call(*KINDS)
def loss(device, kind):
    scores, labels = rows_of(kind, device, 200)
    weights = {"class_weight": torch.arange(1.0, 5 if "num_classes" in KINDS[kind][2] else 3)}
    edges = {"ppv": 0.8} if "num_classes" in KINDS[kind][2] else {"miss_rate": 0.1}
    found = []
    for options in ({}, weights, {"label_smoothing": 0.1}, {"risk": 0.2}, {"coverage": 0.5}, edges):
        criterion = tc.CutoffLoss(**options, num_tasks=KINDS[kind][2].get("num_tasks"))
        for _ in range(2):  # the second batch is joined by rows of the first
            loss = criterion(scores.requires_grad_(), labels, MASK[:200])
        found += with_gradient(loss, scores)
    return found


@call(*KINDS)
def train_and_leave(device, kind):
    model, rows = model_of(kind, device), rows_of(kind, device, 200)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, foreach=False)
    for _ in range(2):
        optimizer.zero_grad()
        tc.CutoffLoss()(model(*rows), rows[1]).backward()
        optimizer.step()
    out = copy.deepcopy(model).eval()(rows[0])
    home = model.cpu().eval()  # as Lightning does after every fit
    return out[:3], home(rows[0].cpu())[:3], home.cutoff.band[0]


@call(*KINDS)
def float64_state_arrives(device, kind):
    scores, labels, _ = KINDS[kind]
    source, model = model_of(kind, "cpu"), model_of(kind, device).eval()
    rule = tc.calibrate(scores.double(), labels, coverage=0.7)
    source.cutoff.band = rule
    model.load_state_dict(source.state_dict())
    found = [each(scores.to(device)).accepted for each in (model, source.to(device).eval())]
    model.cutoff.band = rule
    source.cpu().load_state_dict(model.state_dict())
    return found, rule.decide(scores.to(device)).accepted, source(scores).accepted


@call(*KINDS)
def calibrate(device, kind):
    scores, labels = rows_of(kind, device)
    costs = {"error": 5} if "num_classes" in KINDS[kind][2] else {"miss": 5, "false_alarm": 3}
    shares = [0.25] * 4 if "num_classes" in KINDS[kind][2] else 0.3
    targets = [{"coverage": 0.7, "prevalence": shares}, {"costs": costs | {"abstain": 1}}]
    targets += [{"gamma": 0.01}, {"ppv": 0.7}, {"risk": 0.3, "confidence": 0.9, "seed": 0}]
    weight = MASK[: len(scores)].to(device)
    rules = [tc.calibrate(scores, labels, weight=weight, **target) for target in targets]
    return [(rule[0], rule.decide(scores).numpy().accepted) for rule in rules]


@call(*FLAT)
def certify_and_monitor(device, kind):
    (scores, labels), groups = rows_of(kind, device), torch.arange(1600, device=device) // 2
    certificate = tc.certify(scores, labels, risk=0.3, groups=groups)
    loaded, monitor = saved_and_loaded(certificate), tc.Monitor(certificate)
    out = loaded.decide(scores)
    monitor.update(out, labels, MASK.to(device), groups=groups)
    monitor.update(certificate.decide(scores.cpu()), groups=groups)
    alarm = saved_and_loaded(monitor).alarm
    return out[:3], certificate.rule[0], loaded == certificate, alarm, str(monitor)


@call()
def certify_names_probabilities_and_answers(device):
    logits, labels = rows_of("classes", device)
    chances, right = logits.softmax(1), logits.argmax(1) == labels
    named = tc.certify(chances, labels + 1, classes=[1, 2, 3, 4], unknown_label=0, risk=0.3)
    answers = tc.certify(chances.amax(1), correct=right, risk=0.3)
    return (
        tc.summarize(named.decide(chances), labels + 1, certificate=named).risk,
        tc.summarize(answers.decide(chances.amax(1)), correct=right).risk,
    )


@call(*KINDS)
def certify_a_model(device, kind):
    model, (scores, labels, _) = model_of(kind, device).eval(), KINDS[kind]
    certificate = model.certify(zip(scores.chunk(3), labels.chunk(3), strict=True), risk=0.3)
    out, was_valid = certificate.decide(scores.to(device)), certificate.valid
    return out.accepted, model(scores.to(device)).accepted, was_valid, model.cpu().certificate.valid


@call()
def remember(device):
    model, logits = with_head(device), LOGITS.to(device)
    model.remember([(LOGITS[:200], LABELS[:200])])
    model.certify([(LOGITS[200:], LABELS[200:])], risk=0.3)
    loaded = with_head("cpu")
    loaded.load_state_dict(model.state_dict())
    return model(logits).accepted, loaded.certificate.valid, loaded.to(device).certificate.valid


@call()
def own_function(device):
    logits, labels = rows_of("classes", device)
    slopes = torch.tensor([1.0, 0.5, 1, 1], device=device)

    def rank_by(logits):
        return (slopes * logits).amax(1)

    certificate = tc.certify(logits, labels, risk=0.4, rank_by=rank_by)
    model = tc.SelectiveClassifier(nn.Identity(), num_classes=4, rank_by=rank_by).eval()
    was_valid = model.certify([(logits, labels)], risk=0.4).valid
    out = saved_and_loaded(certificate, rank_by=rank_by).decide(logits)
    slopes.mul_(2)
    try:
        saved_and_loaded(certificate, rank_by=rank_by)
    except ValueError as error:
        return out.accepted, was_valid, model.certificate.valid, str(error)
    raise AssertionError("Another function was accepted.")


@call(*FLAT)
def measure_at_a_target(device, kind):
    found = []
    for options in ({"risk": 0.3}, {"measure": "aurc"}):
        metric = SelectiveMetrics(**options, **KINDS[kind][2]).to(device)
        metric.update(*rows_of(kind, device))
        found.append(metric.compute())
    return found


@call(*FLAT)
def evaluate(device, kind):
    scores, labels = rows_of(kind, device)
    rule, weight = tc.calibrate(scores, labels, coverage=0.7), NOISE[:, 0].to(device)
    metric = SelectiveMetrics(rule, num_tasks=KINDS[kind][2].get("num_tasks", 1)).to(device)
    metric.update(scores, labels, weight)
    summaries = tc.summarize(rule.decide(scores), labels)
    first = summaries[0] if kind == "tasks" else summaries
    checks = first.interval("risk"), first.contradicts({"risk": 0.01}), first.by_class
    return (
        str(summaries),
        tc.summarize(rule.decide(scores), labels, weight),
        metric.compute(),
        checks,
    )


@call("one", "classes")
def curves_and_plots(device, kind):
    scores, labels = rows_of(kind, device, 300)
    curve, certificate = (
        tc.risk_coverage_curve(scores, labels),
        tc.certify(scores, labels, risk=0.4),
    )
    out, monitor = certificate.decide(scores), tc.Monitor(certificate)
    monitor.update(out, labels)
    axes = [
        plots.plot_band(scores, labels, certificate),
        plots.plot_confusion(tc.summarize(out, labels)),
        plots.plot_risk_coverage(curve),
        plots.plot_gamma_path(curve),
        plots.plot_monitor(monitor),
    ]
    drawn = [[line.get_ydata() for line in ax.lines] for ax in axes]
    plt.close("all")
    points = curve.elbow().coverage, curve.at_coverage(0.5).band[0]
    return curve.risk, curve.evaluate(scores, labels).aurc, points, drawn


@call()
def areas_and_theory(device):
    scores, labels = rows_of("one", device, 300)
    interval = tc.bootstrap(lambda s, y: s[y].mean(), scores, labels, resamples=20, seed=0)
    return (
        [area(scores, labels) for area in (tc.aurc, tc.augrc, tc.excess_aurc)],
        tc.dual_weights(scores, labels, gamma=0.1),
        tc.centered_band(scores, center=0.0, coverage=0.8),
        tc.symmetrize(torch.sigmoid, center=0.5)(scores),
        tuple(interval)[:3],
    )


@call("one", "classes")
def refit(device, kind):
    result = tc.refit(
        lambda *_: Scaled().to(device), *rows_of(kind, device, 300), coverage=0.8, folds=2
    )
    return result.rounds[0].kept, result.rounds[0].band[0]


@call("one", "classes")
def refit_without_suspects(device, kind):
    scores, labels = rows_of(kind, device, 100)
    labels = torch.cat([labels[:80], labels[80:].flip(0)])
    result = tc.refit(lambda *_: Scaled().to(device), scores, labels, drop="suspects", folds=3)
    return torch.from_numpy(result.suspects), result.band[0]


@call(*KINDS)
def subgroups(device, kind):
    scores, labels = rows_of(kind, device)
    by, model = torch.arange(len(scores), device=device) % 2, model_of(kind, device).eval()
    certificate = model.certify([(scores, labels)], risk=0.4, by=by, groups=False)
    out, monitor = model(scores, by=by), tc.Monitor(certificate)
    monitor.update(out, labels, by=by, groups=False)
    metric = SelectiveMetrics(certificate).to(device)
    metric.update(scores, labels, by=by)
    if kind != "tasks":
        plt.close(plots.plot_band(scores, labels, certificate, by=by).figure)
    return (
        out.accepted,
        metric.compute(),
        certificate.decide(scores, by=by).accepted,
        tc.summarize(out, labels, by=by),
    )


@call("one", "classes")
def given_rule(device, kind):
    scores, labels = rows_of(kind, device)
    rule = tc.calibrate(scores, labels, coverage=0.3)
    return tc.certify(scores, labels, risk=0.4, rule=rule).decide(scores).accepted


@call()
def rows_to_label(device):
    scores, truth = rows_of("classes", device)
    labels, plan = torch.full_like(truth, -100), {"risk": 0.6, "budget": 40}
    while len(rows := tc.rows_to_label(scores, labels, **plan, round_size=20)):
        labels[rows] = truth[rows]
    return labels, tc.certify(scores, labels, **plan).decide(scores).accepted


@call()
def with_trainer(device):
    logits, labels = rows_of("classes", device, 200)
    loss = huggingface.cutoff_loss({"logits": logits.requires_grad_()}, labels, 400)
    outputs = huggingface.WithLoss(model_of("classes", device))(x=logits, labels=labels)
    return with_gradient(loss, logits), outputs


@call()
def serve(device):
    texts, rows = texts_and_rows(150, 0)
    torch.manual_seed(0)
    model = tc.SelectiveClassifier(bert().to(device), num_classes=3).eval()
    batch = TOKENIZER(texts, padding=True, return_tensors="pt")
    batches = [(batch, torch.tensor([row["labels"] for row in rows]))]
    model.remember(batches)
    model.calibrate(batches, coverage=0.6)
    with tempfile.TemporaryDirectory() as folder:
        huggingface.save_pretrained(model, folder, TOKENIZER)
        served = huggingface.SelectivePipeline.from_pretrained(folder, device=device)
    return served.decide(texts[:20], batch_size=10).accepted, served(texts[0])
