import numpy as np
import pytest
import torch
from helpers import normal, random_model

import torch_pgmm as pgmm
from torch_pgmm.buffers import restore, snapshot_of
from torch_pgmm.density.rows import Rows
from torch_pgmm.outliers.background import broad_component
from torch_pgmm.reporting.cluster_plots import clusters_figure, view_of
from torch_pgmm.reporting.layout import agreement, neighbour_map
from torch_pgmm.reporting.plots import COLOURS, GREY, as_png, components_figure


@pytest.mark.parametrize(("k", "d", "n_clusters"), [(3, 1, 2), (1, 3, 1), (4, 2, 3), (25, 5, 22)])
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
    crossed = sum(low < cut < high for (_, low), (_, high) in tree.collections[0].get_segments())
    assert max(crossed, 1) == n_clusters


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
    assert agreement(view.points, view.clusters) > 0.95
    labels = np.arange(400) % 4
    assert agreement(neighbour_map(normal(400, 5).numpy(), labels), labels) < 0.4
