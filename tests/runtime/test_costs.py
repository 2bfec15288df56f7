"""The counts are exact, so unlike times they can be asserted."""

import pytest


def test_a_stochastic_step(pretend):
    costs = pretend("costs.stochastic_step")
    assert costs["operations"] <= 60 and costs["waits"] <= 1 and costs["float64"] <= 0.1


def test_an_adaptive_step(pretend):
    costs = pretend("costs.adaptive_step")
    assert costs["operations"] <= 130 and costs["waits"] <= 2 and costs["float64"] <= 0.1


def test_the_head_s_median_and_worst_call(pretend):
    median, worst = pretend("costs.head_calls")
    assert median["operations"] <= 125 and median["waits"] <= 1 and median["float64"] <= 0.1
    assert worst["operations"] <= 400 and worst["waits"] <= 4 and worst["float64"] <= 0.1


@pytest.mark.parametrize("covariance", ["full", "lowrank"])
@pytest.mark.parametrize("name", ["sample", "p_value"])
def test_a_query_waits_twice_at_most(name, covariance, pretend):
    assert pretend("costs.query", name, covariance)["waits"] <= 2


def test_select(pretend):
    costs = pretend("costs.select")
    assert costs["operations"] <= 5000 and costs["waits"] <= 102 and costs["float64"] <= 0.1


def test_a_small_table_is_searched_on_the_host(pretend):
    assert pretend("costs.select_on_a_small_table")["waits"] <= 20
