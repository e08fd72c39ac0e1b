import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import pdist
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits, make_blobs
from sklearn.ensemble import BaggingClassifier
from sklearn.manifold import TSNE, trustworthiness
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.neighbors import KNeighborsTransformer, NearestCentroid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, NuSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from annservice import InvalidInput, min_dim
from annservice.core.projections import LINEAR_KINDS
from annservice.integrations.sklearn import (
    NeighborsTransformer,
    ProjectionEnsembleClassifier,
    RandomProjection,
)

DIGITS, LABELS = load_digits(return_X_y=True)


@parametrize_with_checks(
    [
        NeighborsTransformer(),
        RandomProjection(2),
        RandomProjection(2, kind="fjlt"),
        ProjectionEnsembleClassifier(n_estimators=6),
    ]
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_exact_graph_is_that_of_k_neighbors_transformer(mode, metric):
    points = np.random.default_rng(0).standard_normal((120, 8)) + 1e6 * (metric == "euclidean")
    options = {"mode": mode, "metric": metric, "n_neighbors": 4}
    ours = NeighborsTransformer(delta=0, **options).fit(points[:100])
    theirs = KNeighborsTransformer(**options).fit(points[:100])
    for queries in (points[:100], points[100:]):
        graph, expected = ours.transform(queries), theirs.transform(queries)
        assert graph.format == "csr"
        assert np.array_equal(graph.indices, expected.indices)
        np.testing.assert_allclose(graph.data, expected.data, atol=1e-5)


def test_hamming_distances_are_shares_and_sparse_rows_are_taken():
    bits = DIGITS[:100] > 8
    graph = NeighborsTransformer(metric="hamming", delta=0).fit_transform(sparse.csr_array(bits))
    np.testing.assert_allclose(graph.data, KNeighborsTransformer(metric="hamming").fit_transform(bits).data)


def test_graph_keeps_the_promise_and_survives_pickling():
    fitted = NeighborsTransformer(n_neighbors=9, random_state=0).fit(DIGITS)
    graph, exact = fitted.transform(DIGITS), KNeighborsTransformer(n_neighbors=9).fit_transform(DIGITS)
    broken = (graph.data > 1.05 * exact.data + 1e-4).reshape(-1, 10).any(axis=1).sum()
    assert broken <= stats.binom.isf(1e-4, len(DIGITS), 0.01)
    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).transform(DIGITS).indices, graph.indices)
    with pytest.raises(InvalidInput, match="needs 6 fitted rows"):
        NeighborsTransformer().fit_transform(DIGITS[:5])


def test_graph_drives_dbscan():
    points, truth = make_blobs(300, n_features=10, centers=4, random_state=0)
    ours, exact = (
        make_pipeline(graph, DBSCAN(eps=5, metric="precomputed")).fit_predict(points)
        for graph in (
            NeighborsTransformer(n_neighbors=15, random_state=0),
            KNeighborsTransformer(n_neighbors=15),
        )
    )
    assert np.array_equal(ours, exact)
    # Even in the exact graph, two outliers are nobody's neighbours and get clusters of their own.
    assert np.count_nonzero(np.bincount(ours) > 1) == len(set(truth))


def test_graph_drives_tsne():
    tsne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=300, random_state=0)
    picture = make_pipeline(NeighborsTransformer(n_neighbors=32, random_state=0), tsne).fit_transform(
        DIGITS[:200]
    )
    assert trustworthiness(DIGITS[:200], picture) > 0.9  # A random layout scores 0.5.


@pytest.mark.parametrize("kind", [*LINEAR_KINDS, "mod2"])
def test_every_kind_projects_dense_and_sparse_rows(kind):
    bits = (DIGITS[:50] > 8).astype(float)
    fitted = RandomProjection(16, kind=kind, random_state=0).fit(sparse.csr_array(bits))
    assert fitted.transform(bits).shape == (50, len(fitted.get_feature_names_out())) == (50, 16)
    np.testing.assert_allclose(fitted.transform(sparse.csc_array(bits)), fitted.transform(bits), atol=1e-12)


def test_automatic_size_keeps_the_distances_and_never_widens():
    points = np.eye(30, 1000)
    projected = RandomProjection(eps=0.5, random_state=0).fit_transform(points)
    assert projected.shape[1] == min_dim(30, 0.5)
    assert pdist(projected, "sqeuclidean") == pytest.approx(2, rel=0.5)
    with pytest.raises(InvalidInput, match="No reduction is possible"):
        RandomProjection().fit(points)


class Voter(ClassifierMixin, BaseEstimator):
    """A classifier with no scores."""

    def fit(self, X, y):
        self.centroids_ = NearestCentroid().fit(X, y)
        return self

    def predict(self, X):
        return self.centroids_.predict(X)


@pytest.mark.filterwarnings("ignore:self.within_class_std_dev_")
@pytest.mark.parametrize("estimator", [None, DecisionTreeClassifier(), Voter()])
def test_ensemble_beats_its_average_member_on_digits(estimator):
    train, test, known, truth = train_test_split(DIGITS, LABELS.astype(str), random_state=0)
    ensemble = ProjectionEnsembleClassifier(estimator, n_components=24, random_state=0).fit(train, known)
    members = zip(ensemble.estimators_, ensemble.projections_, strict=True)
    average = np.mean([member.score(view.transform(test), truth) for member, view in members])
    standard_error = (average * (1 - average) / len(test)) ** 0.5
    assert ensemble.score(test, truth) > average + 3 * standard_error
    assert hasattr(ensemble, "predict_proba") == isinstance(estimator, DecisionTreeClassifier)


@pytest.mark.parametrize("classes", [2, 3, 5])
@pytest.mark.parametrize(
    "make",
    [
        lambda shape: SVC(decision_function_shape=shape),
        lambda shape: NuSVC(decision_function_shape=shape),
        lambda shape: make_pipeline(StandardScaler(), SVC(decision_function_shape=shape)),
        lambda shape: GridSearchCV(SVC(decision_function_shape=shape), {"C": [1]}, cv=2),
        lambda shape: GridSearchCV(SVC(), {"decision_function_shape": [shape]}, cv=2),
        lambda shape: make_pipeline(GridSearchCV(SVC(), {"decision_function_shape": [shape]}, cv=2)),
        lambda shape: BaggingClassifier(SVC(decision_function_shape=shape), n_estimators=2),
    ],
)
def test_ensemble_scores_classes_where_its_estimator_scores_pairs(make, classes):
    X, y = make_blobs(150, n_features=10, centers=classes, random_state=0)
    pairs, each = (
        ProjectionEnsembleClassifier(make(shape), n_estimators=3, random_state=0).fit(X[:100], y[:100])
        for shape in ("ovo", "ovr")
    )
    assert pairs.score(X[100:], y[100:]) == 1
    assert repr(pairs.estimator) == repr(make("ovo"))
    if hasattr(each, "decision_function"):
        assert np.array_equal(pairs.decision_function(X), each.decision_function(X))
