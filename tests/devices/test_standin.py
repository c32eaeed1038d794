import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.test_reference import PUBLIC

HERE = Path(__file__).parent
# Results and errors, which the calls return; and those that take only arrays or text.
NOT_CALLED = {
    *("Band", "Certificate", "ClassDecision", "ClassRule", "Decision", "RiskCoverageCurve"),
    *("Summary", "RefitError", "UncertifiableError", "CutoffClassifier"),
}


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it cannot have a backend in Python")
def test_every_call_passes_on_a_device():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        HERE / "on_device.py",
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parents[1])
    assert done.returncode == 0, done.stdout[-6000:]


def test_no_public_name_is_left_out():
    used = set(re.findall(r"\w+", (HERE / "calls.py").read_text()))
    assert PUBLIC.keys() - NOT_CALLED - used == set()
