import itertools

import numpy as np
import pytest
from scipy import sparse

from rsdask.core.graph import Graph
from rsdask.search import partition
from rsdask.search.effort import EFFORT
from rsdask.search.lists import empty_lists
from rsdask.search.tiles import search_between


def join_one_pair_at_a_time(weights, shares, capacity):
    groups = [frozenset([cell]) for cell in range(len(shares))]
    while offers := {
        (a, b): weights[np.ix_(list(a), list(b))].sum() / shares[list(a)].sum() / shares[list(b)].sum()
        for a, b in itertools.combinations(groups, 2)
        if shares[list(a | b)].sum() <= capacity and weights[np.ix_(list(a), list(b))].any()
    }:
        a, b = max(offers, key=offers.get)
        groups = [group for group in groups if group not in (a, b)] + [a | b]
    return set(groups)


@pytest.mark.parametrize("seed", range(4))
def test_cells_join_as_under_plain_average_linkage(seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.integers(1, 99, (30, 30)) * (rng.random((30, 30)) < 0.15), 1)
    weights, shares = sparse.csr_array(upper + upper.T, dtype=float), rng.dirichlet(np.ones(30))
    groups = partition._join(Graph(weights.indptr.astype(np.int64), weights.indices, weights.data, shares), 0.2)
    found = {frozenset(np.flatnonzero(groups == group)) for group in set(groups)}
    assert found == join_one_pair_at_a_time(weights.toarray(), shares, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_blocks_fit_though_the_cells_are_fitted_to_few_rows(seed):
    rng = np.random.default_rng(seed)
    points, everyone = rng.standard_normal((40_000, 24), np.float32), np.arange(40_000)
    truth = empty_lists(everyone[:1000], 1, 0)
    search_between(points[:1000], truth, points, everyone)
    pairs = np.column_stack([truth.ids, truth.neighbours])
    fitted = partition.fit_partition(points, everyone[-8000:], pairs, 40_000, 10_000, EFFORT["normal"], rng)
    assert np.bincount(fitted.route(points).blocks).max() <= 10_000


def test_a_row_has_one_home_and_shares_its_cells_among_its_blocks():
    visits = partition.visits_to(np.array([[2, 0, 2, 2], [1, 1, 1, 1], [3, 0, 1, 0]]))
    assert list(zip(*visits, strict=True)) == [
        *[(0, 0, False, 0.25), (0, 2, True, 0.75), (1, 1, True, 1)],
        *[(2, 0, False, 0.5), (2, 1, False, 0.25), (2, 3, True, 0.25)],
    ]
