import pytest
from support.study import copy, fit, prepare, raw_data


@pytest.fixture(scope="session")
def shared_prepared():
    return prepare(raw_data())


@pytest.fixture(scope="session")
def shared_fitted(shared_prepared):
    return fit(shared_prepared, methods=None, n_splits=3)


@pytest.fixture
def raw():
    return raw_data()


@pytest.fixture
def prepared(shared_prepared):
    return copy(shared_prepared)


@pytest.fixture
def fitted(shared_fitted):
    return copy(shared_fitted)
