"""The solvers' warning. It has a module of its own because scikit-learn is slow to import."""

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """A solver reached its iteration limit before its duality gap fell under the tolerance.

    It is a kind of scikit-learn's warning of the same name, so a filter for that one catches it too.
    """
