import pytest
import torch

from torch_cutoff import Band, SelectiveClassifier


def test_the_band_is_closed_and_never_accepts_nan():
    decision = Band(-1.0, 3.0).decide([-torch.inf, -1.5, -1, 0.5, 1.5, 3, 3.5, torch.nan])
    assert decision.sign.tolist() == [-1, -1, 0, 0, 0, 0, 1, 0]
    assert decision.label.tolist() == [False] * 4 + [True] * 3 + [False]
    assert (decision.band.center, decision.band.half_width) == (1, 2)


def test_edges_are_not_rounded_to_the_scores_precision():
    band = Band(torch.tensor(1.001), torch.tensor(1.999))
    assert band.decide(torch.tensor([1.0, 2.0], dtype=torch.bfloat16)).sign.tolist() == [-1, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_score_equal_to_a_typed_edge_is_in_the_band(dtype):
    assert not Band(0.1, 0.3).decide(torch.tensor([0.1, 0.3], dtype=dtype)).accepted.any()


@pytest.mark.parametrize(
    ("edges", "scores"),
    [
        ((-3e38, 3e38), [-3.1e38, 3.1e38]),
        ((3e38, 3e38), [2.9e38, 3.1e38]),
        ((4.2e-45, 4.2e-45), [2.8e-45, 5.6e-45]),
    ],
)
def test_labels_of_accepted_rows_survive_overflow_and_underflow(edges, scores):
    assert Band(*torch.tensor(edges)).decide(torch.tensor(scores)).sign.tolist() == [-1, 1]


def test_one_sided_bands():
    assert Band(-torch.inf, 1).decide([0, 2]).sign.tolist() == [0, 1]
    assert Band(1, torch.inf).decide([0, 2]).sign.tolist() == [-1, 0]
    model = SelectiveClassifier(torch.nn.Identity()).eval()
    model.cutoff.band = Band(-torch.inf, 3)
    for decide in (model, model.cutoff.band.decide):
        assert decide(torch.tensor([-1.0, 1.0, 4.0])).label.tolist() == [False, True, True]


def test_swapped_edges_that_cannot_be_read_abstain():
    def accepted(lower, upper):
        return Band(lower, upper).decide(torch.tensor([-3.0, 0.0, 3.0])).accepted

    found = torch.vmap(accepted)(torch.tensor([2.0, -1.0]), torch.tensor([-1.0, 2.0]))
    assert found.tolist() == [[False] * 3, [True, False, True]]
