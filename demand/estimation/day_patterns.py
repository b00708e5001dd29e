"""Clusters days by their counts or by their speeds, with t-SNE and then k-means, as Ma and Qian do."""

import numpy as np

from sections.arrays import Floats, Ints

_DAYS_PER_CLUSTER, _PERPLEXITY, _COMPONENTS = 3, 30, 50


def cluster_days(days: Floats, max_clusters: int) -> Ints:
    """Return each day's cluster, from (day, feature) values that may hold NaN.

    Clusters are numbered from 0 by their size, the largest first.
    """
    known = ~np.isnan(days)
    features = np.where(known, days - np.nansum(days, axis=0) / np.maximum(known.sum(axis=0), 1), 0)
    count = min(max_clusters, len(np.unique(features, axis=0)) // _DAYS_PER_CLUSTER)
    if count < 2:
        return np.zeros(len(days), np.int64)
    from sklearn.cluster import KMeans
    from sklearn.manifold import TSNE

    vectors, sizes, _ = np.linalg.svd(features @ features.T, hermitian=True)
    reduced = (vectors * np.sqrt(sizes))[:, :_COMPONENTS]
    perplexity = min(_PERPLEXITY, len(days) / _DAYS_PER_CLUSTER)
    # The default learning rate suits thousands of points, and would scatter a few dozen.
    method = "exact" if len(days) < 500 else "barnes_hut"
    embedding = TSNE(perplexity=perplexity, learning_rate=len(days) / 12, method=method, random_state=0)
    labels = KMeans(count, n_init=10, random_state=0).fit_predict(embedding.fit_transform(reduced))
    return np.asarray(np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels])
