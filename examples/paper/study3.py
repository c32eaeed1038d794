"""Study III: the two-step SVM on contaminated data, one fit through the layer, and a network."""

from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import options, save
from sklearn.svm import SVC
from study3_data import study3_data
from torch import nn
from tqdm import tqdm, trange

from torch_cutoff import CutoffLoss, SelectiveClassifier, refit

args = options(__doc__, runs=1000)
rng = np.random.default_rng(0)
TRUTH = np.array([5, -1, 0]) / np.hypot(5, 1)
CLEAN = np.arange(2200) < 2000
PAPER = {  # the bias, then the deviation, of w1, w2 and b
    "all rows": [(-0.826, -0.791, -0.006), (0.033, 0.005, 0.107)],
    "two steps": [(-0.014, -0.049, -0.019), (0.303, 0.060, 0.919)],
    "group 1 only": [(-0.006, -0.025, 0.023), (0.009, 0.034, 0.330)],
}


def svm(x: np.ndarray, y: np.ndarray) -> SVC:
    return SVC(kernel="linear").fit(x, y)


def linear_fits(draws: list[tuple[np.ndarray, np.ndarray]], method: str) -> np.ndarray:
    """One linear scorer for each draw, trained side by side as tasks. Returns (w1, w2, b)."""
    x, y = (torch.tensor(np.stack(part, 1)).float() for part in zip(*draws, strict=True))
    x, line = (
        torch.cat([x, torch.ones_like(x[..., :1])], -1),
        torch.zeros(len(draws), 3, requires_grad=True),
    )
    model, optimizer = (
        SelectiveClassifier(nn.Identity(), num_tasks=len(draws)),
        torch.optim.Adam([line], lr=0.05),
    )
    for _ in trange(600, desc=method, leave=False):
        scores = (x * line).sum(-1)
        if method == "end to end":
            loss = CutoffLoss()(model(scores, y > 0), y > 0)
        else:
            smoothing = 0.2 if method == "label smoothing" else 0.0
            loss = nn.functional.binary_cross_entropy_with_logits(
                scores, y * (1 - smoothing) + smoothing / 2
            )
        optimizer.zero_grad()
        (len(draws) * loss).backward()
        optimizer.step()
    return line.detach().numpy()


errors, draws = defaultdict(list), [study3_data(rng) for _ in range(args.runs)]
for x, y in tqdm(draws, desc="SVMs", leave=False):
    two_steps = refit(svm, x, y)
    models = {
        "group 1 only": svm(x[CLEAN], y[CLEAN]),
        "all rows": two_steps.first.estimator,
        "two steps": two_steps.scorer.estimator,
        "gamma 0.3": refit(svm, x, y, gamma=0.3).scorer.estimator,
        "group 1, refit": refit(svm, x[CLEAN], y[CLEAN]).scorer.estimator,
    }
    for name, model in models.items():
        line = -np.r_[model.coef_[0], model.intercept_] / np.linalg.norm(model.coef_)
        errors[name].append(line - TRUTH)

lines = {}
for method in ("cross-entropy", "label smoothing", "end to end"):
    lines[method] = linear_fits(draws[-max(args.runs // 16, 2) :], method)
    errors[method] = list(
        -lines[method] / np.linalg.norm(lines[method][:, :2], axis=1, keepdims=True) - TRUTH
    )

print("method            parameter  mean bias  median bias  deviation  paper: bias  deviation")
for name, runs in errors.items():
    for index, (parameter, error) in enumerate(
        zip(("w1", "w2", "b"), np.transpose(runs), strict=True)
    ):
        paper = "".join(f"{row[index]:12.3f}" for row in PAPER.get(name, []))
        ours = f"{error.mean():11.3f}{np.median(error):13.3f}{error.std():11.3f}"
        print(f"{name:<18}{parameter:<9}{ours}{paper}")

figure, panels = plt.subplots(1, 4, figsize=(14, 4), sharey=True, layout="constrained")
everyone, kept = CLEAN | ~CLEAN, ~np.isin(np.arange(len(CLEAN)), two_steps.dropped)
one, two = (
    np.r_[models[name].coef_[0], models[name].intercept_] for name in ("all rows", "two steps")
)
boundaries = {
    "SVM on all rows": (everyone, one),
    "two-step SVM": (kept, two),
    "label smoothing": (everyone, lines["label smoothing"][-1]),
    "one fit through the layer": (everyone, lines["end to end"][-1]),
}
x, y = draws[-1]
for ax, (name, (used, (w1, w2, b))) in zip(panels, boundaries.items(), strict=True):
    ax.scatter(*x.T, s=5, c=np.where(used, np.where(y, "C1", "C0"), "0.8"))
    ax.axline((0, -b / w2), slope=-w1 / w2, color="k", label="fitted")
    ax.axline((0, 0), slope=5, color="k", linestyle=":", label="truth")
    ax.set(title=name, xlabel="x1")
figure.suptitle("Study III: two simulated classes, and a stray group of rows along x2 = 0")
panels[0].set_ylabel("x2")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
save(figure, args.out / "study3.png")


def network(x: torch.Tensor, y: torch.Tensor) -> nn.Module:
    scorer = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 1), nn.Flatten(0))
    optimizer = torch.optim.Adam(scorer.parameters(), lr=0.03)
    for _ in range(200):
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(scorer(x), y.float()).backward()
        optimizer.step()
    return scorer


# Group 1 is so well separated that every fit gets it right. The boundary shows on the plane
# between its classes, labelled by the true line.
torch.manual_seed(0)
between = torch.cartesian_prod(torch.linspace(-4, 4, 41), torch.linspace(-15, 15, 40))
probe = torch.stack([between[:, 0], 5 * between[:, 0] + between[:, 1]], 1)
wrong = defaultdict(list)
for _ in trange(max(args.runs // 10, 2), desc="networks", leave=False):
    x, y = map(torch.tensor, study3_data(rng))
    x = x.float()
    scorers = {
        "group 1 only": network(x[CLEAN], y[CLEAN]),
        "one step": network(x, y),
        "gamma 0.3": refit(network, x, y, gamma=0.3).scorer,
    }
    for name, scorer in scorers.items():
        wrong[name].append(((scorer(probe) > 0) != (between[:, 1] > 0)).float().mean().item())
print("\nnetwork           share of the gap on the wrong side of the true line")
for name, shares in wrong.items():
    print(f"{name:<18}{np.mean(shares):.3f} +- {np.std(shares, ddof=1) / len(shares) ** 0.5:.3f}")
