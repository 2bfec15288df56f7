import numpy as np
import pytest
import torch
from helpers import normal, random_model

import torch_pgmm as pgmm
from torch_pgmm.buffers import restore, snapshot_of
from torch_pgmm.density.rows import Rows
from torch_pgmm.outliers.background import broad_component
from torch_pgmm.reporting.cluster_plots import clusters_figure, view_of
from torch_pgmm.reporting.layout import neighbour_map, neighbour_purity
from torch_pgmm.reporting.plots import COLOURS, GREY, as_png, components_figure


@pytest.mark.parametrize(("k", "d", "n_clusters"), [(3, 1, 2), (1, 3, 1), (4, 2, 3), (25, 5, 22), (130, 2, 7)])
def test_rows_take_their_clusters_colour_and_the_cut_crosses_one_branch_for_each(k, d, n_clusters):
    model = random_model(k, d, missing="marginalize", columns=["$x_{$", *"bcde"][:d]).with_clusters(n_clusters)
    x = model.sample(200, seed=0)
    x[0, 0] = torch.nan
    figure = clusters_figure(model, view_of(model, Rows(x, incomplete=True)), ["$x_{$\n"] * n_clusters)
    rows, tree = figure.axes
    assert as_png(figure, dpi=20).startswith(b"\x89PNG") and "$x_{$" in figure.legends[0].get_texts()[0].get_text()
    if d > 1:
        expected = COLOURS[model.predict_cluster(x).numpy() % len(COLOURS)]
        np.testing.assert_allclose(rows.collections[0].get_facecolor()[:, :3], expected[:, :3])
    cut = tree.lines[0].get_ydata()[0]
    links = [link[:, 1] > cut for lines in tree.collections[:-1] for link in lines.get_segments()]
    assert max(sum(np.diff(is_above).sum() for is_above in links), 1) == n_clusters


def test_the_background_is_grey_and_a_fill_value_does_not_bend_the_view():
    model = random_model(3, 3).with_clusters(3)
    x, held = model.sample(200, seed=0), snapshot_of(model)
    restore(model, held.with_background(broad_component(held.groups, 0.01)))
    plain = view_of(model, Rows(x[2:])).points
    x[0], x[1, 0] = 60, 1e20
    view = view_of(model, Rows(x))
    np.testing.assert_allclose(view.points[2:], plain, atol=1e-9)
    for figure in (clusters_figure(model, view), components_figure(snapshot_of(model).live, Rows(x), None, True)):
        is_grey = (figure.axes[0].collections[0].get_facecolor()[:, :3] == GREY[:3]).all(1)
        assert is_grey.nonzero()[0].tolist() == [0, 1]


def test_a_map_parts_the_clusters_that_a_plane_cannot_and_invents_none():
    model = pgmm.PenalizedGMM.from_parameters(torch.ones(40), normal(40, 80), torch.ones(40), "spherical")
    view = view_of(model, Rows(model.sample(800, seed=0)))
    assert neighbour_purity(view.points, view.clusters) > 0.95
    labels = np.arange(400) % 4
    assert neighbour_purity(neighbour_map(normal(400, 5).numpy(), labels), labels) < 0.4


def spheres(means):
    return pgmm.PenalizedGMM.from_parameters(torch.ones(len(means)), means, torch.ones(len(means)), "spherical")


@pytest.mark.parametrize(("gap", "fewest", "most"), [(5.0, 400, 400), (0.5, 4, 16)])
def test_a_crowd_has_a_dot_for_each_component_and_only_outlines_that_stay_apart(gap, fewest, most):
    model = spheres(gap * torch.cartesian_prod(torch.arange(20.0), torch.arange(20.0)))
    _, dots, outlines = (
        components_figure(snapshot_of(model).live, Rows(model.sample(99, seed=0)), None).axes[0].collections
    )
    assert len(dots.get_offsets()) == 400 and fewest <= len(outlines.get_segments()) <= most


def test_a_curve_misses_no_narrow_component():
    model = spheres(1e3 * torch.arange(300.0)[:, None])
    grid, density = components_figure(snapshot_of(model).live, None, None).axes[0].lines[0].get_data()
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)


def test_of_a_crowd_of_clusters_in_many_columns_the_first_are_shown_and_the_tree_is_a_curve():
    model = spheres(30 * normal(300, 3)).with_clusters(300)
    view = view_of(model, Rows(model.sample(900, seed=0)))
    rows, tree = clusters_figure(model, view).axes
    assert 150 < view.clusters.max() < 200 and "first 200" in rows.get_title()
    assert tree.lines[0].get_xdata()[[0, -1]].tolist() == [300, 1] and not tree.collections
