"""The command line and the figure files that the paper's studies share."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def options(description: str | None, runs: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help=f"default: {runs}")
    parser.add_argument("--quick", action="store_true", help="a sixtieth of the runs, or fewer")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for figures")
    args = parser.parse_args()
    if args.quick:
        args.runs = max(2, min(args.runs // 60, 12))
    return args


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
