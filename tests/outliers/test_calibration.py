import pytest
import torch
from helpers import normal

from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.runtime import storage


def scores(n, seed=0):
    return -0.5 * normal(n, 2, seed=seed).square().sum(1)  # whose distribution function is exp


def test_p_values_follow_the_true_distribution_far_into_the_tail():
    levels = torch.tensor([1e-3, 0.01, 0.05, 0.5, 0.99])
    found = Calibration.from_scores(scores(400_000)).p_value(levels.log())
    torch.testing.assert_close(found, levels, rtol=0.1, atol=0)


@pytest.mark.parametrize("n", [1, 2, 30, 5000])
def test_p_values_rise_from_0_to_1(n):
    grid = torch.cat([torch.tensor([-torch.inf, -1e30]), torch.linspace(-40, 1, 5000)])
    found = Calibration.from_scores(scores(n)).p_value(grid)
    assert found[0] == 0 and found[-1] == 1 and (found.diff() >= 0).all()


def test_weights_count_as_repeats_at_any_scale():
    values, repeats = scores(3000), 1 + 4 * (scores(3000) < -1)
    repeated = Calibration.from_scores(values.repeat_interleave(repeats)).p_value(values)
    torch.testing.assert_close(
        Calibration.from_scores(values, repeats / 1e6).p_value(values), repeated, atol=2e-3, rtol=0
    )


def test_a_common_lowest_score_is_not_unusual():
    calibration = Calibration.from_scores(torch.tensor([-9.0] * 50 + [*range(49)]))
    assert calibration.p_value(torch.tensor(-9.0)).item() == pytest.approx(0.5)


def test_it_is_stored_whole():
    calibration = Calibration.from_scores(torch.cat([scores(99), torch.tensor([-torch.inf])]))
    loaded = Calibration.from_state(storage.unpack("test", storage.pack("test", calibration.state())))
    assert torch.equal(loaded.p_value(scores(50, 1) * 9), calibration.p_value(scores(50, 1) * 9))


@pytest.mark.parametrize("arguments", [[torch.ones(0)], [torch.ones(2), torch.zeros(2)], [torch.tensor([torch.nan])]])
def test_no_scores_are_refused(arguments):
    with pytest.raises(ValueError, match="at least one row"):
        Calibration.from_scores(*arguments)
