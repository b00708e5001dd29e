"""Groups of pairs that share detectors, so that many small networks can stand in for one huge one."""

import numpy as np

from demand.estimation.network_loading import Loading
from sections.arrays import Floats, Ints


def link_use(loading: Loading) -> Floats:
    """(pair, link): the share of a pair's trips that a link counts."""
    return np.asarray(loading.timeless(np.ones(loading.shape[1])).matrix().T.toarray())


def pair_groups(use: Floats, size: int) -> list[Ints]:
    """Pairs with no detector between them are apart. Ward's method cuts a larger set into groups of about
    `size`. A pair that nothing counts is in none."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.sparse import block_array, csr_array
    from scipy.sparse.csgraph import connected_components

    touches, groups = csr_array(use > 0), []
    component = connected_components(block_array([[None, touches], [touches.T, None]]))[1][: len(use)]
    for number in np.unique(component[use.any(axis=1)]):
        pairs = np.flatnonzero(component == number)
        labels = np.zeros(len(pairs))
        if len(pairs) > size:
            labels = fcluster(linkage(_distances(use[pairs]), "ward"), -(-len(pairs) // size), "maxclust")
        groups += [pairs[labels == label] for label in np.unique(labels)]
    return groups


def _distances(points: Floats) -> Floats:
    """As SciPy's `pdist`, which takes many times longer than a matrix product."""
    from scipy.spatial.distance import squareform

    squares = (points**2).sum(axis=1)
    squared = squareform(squares[:, None] + squares - 2 * points @ points.T, checks=False)
    return np.asarray(np.sqrt(np.maximum(squared, 0)))
