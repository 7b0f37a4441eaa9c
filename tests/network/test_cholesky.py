import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import cg

from rsdask.network.cholesky import preconditioner


def weighted(network, digits):
    upper = scipy.sparse.triu(nx.to_scipy_sparse_array(network, dtype=float), format="csr")
    upper.data = 10 ** np.random.default_rng(0).uniform(0, digits, upper.nnz)
    graph = scipy.sparse.csr_array(upper + upper.T)
    laplacian = scipy.sparse.diags_array(graph.sum(axis=1)) - graph
    return graph, laplacian, laplacian @ np.random.default_rng(1).normal(size=graph.shape[0])


def test_the_factor_is_exact_where_no_node_is_left_with_three_neighbours():
    parts = [nx.balanced_tree(3, 3), nx.cycle_graph(9), nx.empty_graph(1), nx.ladder_graph(6)]
    graph, laplacian, inflow = weighted(nx.disjoint_union_all(parts), 3)
    np.testing.assert_allclose(laplacian @ preconditioner(graph).matvec(inflow), inflow, atol=1e-8)


@pytest.mark.parametrize(
    "network", [nx.grid_2d_graph(50, 50), nx.barabasi_albert_graph(2000, 4, 0), nx.barbell_graph(60, 200)]
)
def test_conjugate_gradients_need_few_steps(network):
    graph, laplacian, inflow = weighted(network, 6)
    assert cg(laplacian, inflow, rtol=1e-10, maxiter=60)[1] != 0
    assert cg(laplacian, inflow, rtol=1e-10, maxiter=60, M=preconditioner(graph))[1] == 0
