"""The kernels on the pretend device. Its counts are exact, so unlike times they can be asserted."""

import pytest

NARROW = {"covariance": "full", "size": 20, "d": 9, "n_rows": 4000}
WIDE = {"covariance": "full", "size": 32, "d": 64, "n_rows": 16_384}


def assert_small(errors):
    """Against float64. That of a scatter is the worst along any axis, and far below the error of sampling."""
    assert errors.pop("scatter") < 2e-3 and max(errors.values()) < 1e-3


@pytest.mark.parametrize(
    ("options", "kernel", "most_float64"),
    [
        (NARROW, "FullQuadratic", 0.01),
        (NARROW | {"spread": 6, "d": 32}, "GroupedQuadratic", 0.01),
        (NARROW | {"spread": 3, "d": 33}, "GroupedQuadratic", 0.01),
        (NARROW | {"thinness": 0.01, "n_thin": 20}, "DenseWhitened", 0.01),
        (NARROW | {"thinness": 5e-4}, "MixedPrecision", 0.1),
        (NARROW | {"thinness": 1e-5}, "MixedPrecision", 0.1),
        (NARROW | {"distance": 1e4}, "MixedPrecision", 0.1),
        (NARROW | {"covariance": "diag", "thinness": 1e-3}, "MixedPrecision", 0.1),
        (NARROW | {"covariance": "lowrank", "thinness": 1e-2}, "MixedPrecision", 0.1),
    ],
)
def test_only_the_components_that_need_float64_get_it(options, kernel, most_float64, pretend):
    name, costs, errors = pretend("kernels.fitting", options)
    assert name == f"{kernel}Kernel" and costs["float64"] <= most_float64 and costs["waits"] == 0
    assert_small(errors)


def test_without_float64_only_the_thin_component_is_centred(pretend):
    name, _, errors = pretend("kernels.fitting", NARROW | {"covariance": "diag", "thinness": 1e-3}, "mps")
    assert name == "MixedPrecisionKernel"
    assert_small(errors)


@pytest.mark.parametrize(
    ("thinness", "kernel", "most_passes"), [(1, "GroupedQuadratic", 5), (0.03, "DenseWhitened", 6)]
)
def test_a_wide_step_moves_few_bytes(thinness, kernel, most_passes, pretend):
    """In units of one float for each row, column and component."""
    name, costs, errors = pretend("kernels.fitting", WIDE | {"thinness": thinness})
    assert name == f"{kernel}Kernel" and costs["bytes"] <= most_passes * 4 * 16_384 * 64 * 32
    assert_small(errors)


@pytest.mark.parametrize("thinness", [0.1, 0.03, 0.01, 1e-3, 1e-4])
@pytest.mark.parametrize(("covariance", "d"), [("full", 3), ("full", 9), ("full", 40), ("diag", 9), ("lowrank", 9)])
def test_scores_keep_their_accuracy_beside_a_thin_component(covariance, d, thinness, pretend):
    error, float64 = pretend("kernels.scoring_error", NARROW | {"covariance": covariance, "d": d, "thinness": thinness})
    assert error <= 1 and float64 <= 0.15


@pytest.mark.parametrize("profile", ["deterministic", "mps"])
@pytest.mark.parametrize("covariance", ["full", "diag", "lowrank"])
def test_a_truncated_pass_runs_on_a_device(covariance, profile, pretend):
    errors = pretend("kernels.truncated", NARROW | {"covariance": covariance, "spread": 8}, profile)
    assert_small(errors)


def test_a_fit_of_thin_clusters_stays_in_float32(pretend):
    float64, loss = pretend("kernels.thin_fit")
    assert float64 <= 0.15 and abs(loss) < 1e-3
