"""TMTLRegressor inside scikit-learn's searches, and with its folds."""

import numpy as np
import pytest
import sklearn
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneGroupOut

from tmtl import TMTLRegressor
from tmtl.estimators._cv import target_folds


@pytest.fixture
def opposed():
    """A large source whose effects are the reverse of the small target's."""
    rng = np.random.default_rng(1)
    labels = rng.permutation(np.repeat(["few", "many"], [45, 400]))
    X = rng.normal(size=(len(labels), 6))
    sign = np.where(labels == "few", 1, -1)[:, None]
    return X, sign * X[:, :2] + 0.2 * rng.normal(size=(len(X), 2)), labels


def search():
    return GridSearchCV(TMTLRegressor(target="few"), {"method": ["pooled", "ridge"]}, cv=KFold(3))


def test_a_search_is_scored_on_the_target(opposed):
    X, Y, labels = opposed
    with sklearn.config_context(enable_metadata_routing=True):
        found = search().fit(X, Y, domains=labels)
    assert found.best_params_ == {"method": "ridge"}
    assert found.best_score_ > 0.9


def test_a_search_that_cannot_tell_the_target_warns(opposed):
    X, Y, labels = opposed
    with pytest.warns(UserWarning, match="enable_metadata_routing"):
        search().fit(X, Y, domains=labels)


def test_score_skips_sources_and_missing_values(opposed):
    X, Y, labels = opposed
    Y[::4, 0] = np.nan
    model = TMTLRegressor("ridge", "few").fit(X, Y, labels)
    own, predicted, weights = labels == "few", model.predict(X), np.linspace(1, 3, len(X))
    rows = [own & ~np.isnan(Y[:, 0]), own]
    expected = np.mean([r2_score(Y[r, k], predicted[r, k], sample_weight=weights[r]) for k, r in enumerate(rows)])
    assert model.score(X, Y, weights, domains=labels) == pytest.approx(expected)
    assert model.score(X[own], Y[own], weights[own]) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="two measured samples"):
        assert np.isnan(model.score(X[~own], Y[~own], domains=labels[~own]))


@pytest.mark.parametrize("kind", ["count", "splitter", "beforehand"])
def test_a_held_out_group_is_out_of_every_domain(opposed, kind):
    X, Y, labels = opposed
    donors = np.array(list("abcd"))[np.arange(len(X)) % 4]
    cv = {"count": 3, "splitter": LeaveOneGroupOut(), "beforehand": list(GroupKFold(3).split(X, groups=donors))}[kind]
    groups = None if kind == "beforehand" else donors
    domains = [np.flatnonzero(labels == label) for label in ("few", "many")]
    folds = target_folds(cv, X, domains, 0, groups, 0)
    np.testing.assert_array_equal(np.sort(np.concatenate([fold[0][1] for fold in folds])), domains[0])
    for fold in folds:
        assert set(donors[fold[0][1]]).isdisjoint(donors[np.r_[fold[0][0], fold[1][0]]])
    assert TMTLRegressor("adaptive", "few", cv=cv).fit(X, Y, labels, groups).score(X, Y, domains=labels) > 0.9


def test_folds_within_the_target_are_read_as_such(opposed):
    X, Y, labels = opposed
    listed, made = (
        TMTLRegressor("debiased", "few", cv=cv).fit(X, Y, labels) for cv in (list(KFold(3).split(X[:45])), KFold(3))
    )
    np.testing.assert_array_equal(listed.coef_, made.coef_)


@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (3, np.arange(445) % 2, "2 of the groups, too few for cv=3"),
        (3, [None] * 445, "one label for each sample"),
        ([([0, 1], [445])], None, "names row 445"),
        ([(np.arange(445), [])], None, "No fold"),
    ],
)
def test_unusable_folds_are_named(opposed, cv, groups, message):
    with pytest.raises(ValueError, match=message):
        TMTLRegressor("ridge", "few", cv=cv).fit(*opposed, groups)


def test_the_convergence_warning_is_scikit_learns(opposed):
    with pytest.warns(ConvergenceWarning):
        TMTLRegressor("fused", "few", tol=1e-12, max_iter=1).fit(*opposed)
