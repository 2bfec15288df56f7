import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster import hierarchy

from torch_pgmm.clusters import Clusters


def random_tree(size, seed):
    """Its heights tie and fall, as those of necks do."""
    rng = np.random.default_rng(seed)
    order, weights = rng.permutation(size), rng.random(size)
    pairs = rng.permutation([(order[index], order[rng.integers(index)]) for index in range(1, size)])
    merges = [(*pair, rng.integers(4) / 4) for pair in pairs]
    return Clusters.from_merges(merges, rng.integers(1, size + 1), weights), weights


def together(labels):
    return labels[:, None] == labels


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(2, 12), st.integers(0, 99))
def test_every_cut_is_scipys_with_the_heaviest_cluster_first(size, seed):
    tree, weights = random_tree(size, seed)
    tree.check(size)
    assert hierarchy.is_valid_linkage(tree.linkage) and hierarchy.is_monotonic(tree.linkage)
    for n in range(1, size + 1):
        cut = tree.cut(n, weights)
        assert cut.n_clusters == n and (np.diff(np.bincount(cut.labels, weights)) <= 0).all()
        # Before SciPy 1.15, "maxclust" never gives the two finest cuts of any tree.
        height = np.r_[0, tree.linkage[:, 2]][size - n]
        assert (together(cut.labels) == together(hierarchy.fcluster(tree.linkage, height, "distance"))).all()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(3, 12), st.integers(0, 99))
def test_a_subset_keeps_its_clusters_and_the_numbers_that_still_exist(size, seed):
    tree, weights = random_tree(size, seed)
    kept = np.sort(np.random.default_rng(seed).choice(size, size // 2 + 1, replace=False))
    subset, before = tree.subset(kept, weights[kept]), tree.labels[kept]
    subset.check(len(kept))
    assert (together(subset.labels) == together(before)).all()
    assert (subset.labels == before)[before < subset.n_clusters].all()


def test_of_two_halves_the_heavier_keeps_the_number():
    three = Clusters.from_merges([(0, 1, 0.6), (1, 2, 0.7)], 3, np.ones(3))
    assert three.numbered_like(np.arange(3), np.array([1, 0, 0]), np.array([5, 1, 2])).labels.tolist() == [1, 2, 0]


def test_levels_are_saved_follow_a_subset_and_are_optional_in_a_state():
    tree = Clusters.from_merges([(0, 1, 0.1), (2, 3, 0.2), (0, 2, 0.9)], 2, np.ones(4), [4, 2, 3])
    assert Clusters.from_state(tree.state()).levels == tree.cut(1, np.ones(4)).levels == (2, 4, 3)
    assert tree.subset(np.array([0, 1, 2]), np.ones(3)).levels == (2, 3)
    assert Clusters.from_state({name: tree.state()[name] for name in ("labels", "linkage")}).levels == (2,)
    with pytest.raises(ValueError, match="levels"):
        Clusters(tree.labels, tree.linkage, (2, 5)).check(4)


def test_labels_of_32_bits_open_and_are_saved_in_64():
    """NumPy 1 on Windows makes them."""
    state = Clusters.from_merges([(0, 1, 0.1), (1, 2, 0.9)], 2, np.ones(3)).state()
    tree = Clusters.from_state(state | {name: state[name].int() for name in ("labels", "levels")})
    tree.check(3)
    assert tree.labels.tolist() == [0, 0, 1] and tree.state()["labels"].dtype == state["levels"].dtype == torch.int64
