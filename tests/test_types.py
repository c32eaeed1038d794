"""mypy accepts the manual's code, and knows what the main calls return."""

import subprocess
import sys

from tests.test_docs import PAGES, ROOT, code_in

# An ignore that mypy does not need is an error too, so each one shows a mistake that it catches.
RESULTS = """
from typing import assert_type
import torch
import torch_cutoff as tc

z, y, scorer = torch.randn(9, 3), torch.arange(9) % 3, torch.nn.Identity()
assert_type(tc.calibrate(z, y, risk=0.1), tc.Band | tc.ClassRule)
assert_type(tc.calibrate(z, y, miss_rate=0.1, confidence=0.9), tc.Band)
assert_type(tc.calibrate(z, y, risk=0.1, rank_by="softmax"), tc.ClassRule)
tc.calibrate(z, y, risk=0.1).decid(z)  # type: ignore[union-attr]
tc.calibrate(z, y, rsik=0.1)  # type: ignore[call-overload]

two, many = tc.SelectiveClassifier(scorer), tc.SelectiveClassifier(scorer, num_classes=3)
assert_type(two.eval()(z), tc.Decision)
assert_type(many(z, y), tc.ClassDecision)
assert_type(two.calibrate([], risk=0.1), tc.Band)
assert_type(many.calibrate([], risk=0.1), tc.ClassRule)
assert_type(many.cutoff.band, tc.ClassRule)
assert_type(tc.SelectiveClassifier(scorer, tc.CutoffLayer(gamma=1))(z), tc.Decision)
layer = tc.CutoffLayer(gamma=1, num_classes=3)
assert_type(tc.SelectiveClassifier(scorer, layer)(z), tc.ClassDecision)
assert_type(tc.CutoffLoss()(many(z, y), y), torch.Tensor)
many(z).acepted  # type: ignore[attr-defined]
assert_type(tc.certify(z, y, risk=0.1).decide(z), tc.Decision | tc.ClassDecision)
tc.certify(z, y, rsik=0.1)  # type: ignore[call-arg]
tc.summarize(many(z), y).rsik  # type: ignore[union-attr]
tc.risk_coverage_curve(z, y).auc  # type: ignore[union-attr]
"""


def test_the_manual_and_the_results_pass_mypy(tmp_path):
    blocks = [RESULTS, *(block for page in PAGES for block in code_in(page))]
    files = [tmp_path / f"block_{index}.py" for index in range(len(blocks))]
    for file, block in zip(files, blocks, strict=True):
        file.write_text(f"# mypy: allow-untyped-defs, check-untyped-defs\n{block}")
    command = [sys.executable, "-m", "mypy", *files]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
