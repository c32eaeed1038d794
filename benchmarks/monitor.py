"""False alarms, and the delay in noticing a rise, for a promise that 2% of answers are wrong."""

import argparse
import re
from collections.abc import Callable

import numpy as np
import torch
from mapie.exchangeability_testing import RiskMonitoring

from benchmarks.timing import print_header, print_row
from torch_cutoff import Band, Decision, Monitor, certify, summarize

RISK, GOOD_ROWS, ROWS = 0.02, 10_000, 20_000
Watcher = Callable[[np.ndarray], float]  # from which answers are wrong, to the row of the alarm


def answers(rows: int) -> Decision:
    return Band(0, 0).decide(torch.ones(rows))


def first_alarm(make_monitor: Callable[[], Monitor]) -> Watcher:
    def watch(errors: np.ndarray) -> float:
        monitor = make_monitor()
        monitor.update(answers(len(errors)), ~errors)
        row = re.search(r"alarm came at row ([\d,]+)", " ".join(str(monitor).split()))
        return int(row[1].replace(",", "")) if row else np.inf

    return watch


def mapie(errors: np.ndarray) -> float:
    """It is given the true threshold, and all of the 5% for its test. It halves ``test_level``."""
    monitor = RiskMonitoring("accuracy", test_level=0.1, threshold=RISK, warn=False)
    monitor.update(1 - errors, np.ones(len(errors), int))
    rings = monitor.online_risk_lower_bound_sequence_history > RISK
    return rings.argmax() + 1 if rings.any() else np.inf


def contradicts(errors: np.ndarray) -> float:
    for rows in range(100, len(errors) + 1, 100):
        if summarize(answers(rows), ~errors[:rows]).contradicts({"risk": RISK}):
            return rows
    return np.inf


def measure(watch: Watcher, runs: int) -> list[str]:
    rng = np.random.default_rng(0)
    false_alarms = [watch(rng.random(ROWS) < RISK) < np.inf for _ in range(runs)]
    cells = [f"{runs:,}", f"{np.mean(false_alarms):.1%}"]
    for risk in (0.04, 0.1):
        chances = np.repeat([RISK, risk], [GOOD_ROWS, ROWS - GOOD_ROWS])
        delays = np.array([watch(rng.random(ROWS) < chances) for _ in range(runs)]) - GOOD_ROWS
        cells.append(f"{np.median(delays[delays > 0]):,.0f}")  # an early alarm noticed nothing
    return cells


def false_alarms_without_labels(runs: int, rows: int) -> float:
    """Each run has a certificate of its own, from so many rows."""
    torch.manual_seed(0)
    alarms = []
    for _ in range(runs):
        sureness = torch.randn(rows)
        certificate = certify(sureness, correct=sureness > -1, risk=RISK)
        monitor = Monitor(certificate)
        monitor.update(certificate.decide(torch.randn(ROWS)))
        alarms.append(monitor.alarm)
    return float(np.mean(alarms))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="the slower rivals get fewer")
    runs = parser.parse_args().runs
    certificate = certify(range(999), correct=np.arange(999) > 99, risk=RISK)
    columns = "runs", "false alarms in 20,000 rows", "rows to notice 4%", "rows to notice 10%"
    print_header("After 10,000 rows at exactly 2%", "alarm", *columns)
    for name, watch, share in [
        ("`Monitor` of a target", first_alarm(lambda: Monitor({"risk": RISK})), 1),
        ("`Monitor` of a certificate", first_alarm(lambda: Monitor(certificate)), 1),
        ("`contradicts` every 100 rows", contradicts, 0.1),
        ("MAPIE's `RiskMonitoring`", mapie, 0.02),
    ]:
        print_row(name, *measure(watch, max(round(share * runs), 1)))
    print_header("Without labels", "calibration rows", "false alarms in 20,000 rows")
    for rows in (500, 5000):
        print_row(f"{rows:,}", f"{false_alarms_without_labels(runs, rows):.1%}")


if __name__ == "__main__":
    main()
