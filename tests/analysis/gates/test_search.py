from itertools import combinations, product

import numpy as np
import pytest
from scipy.special import erfc

from tmtl.analysis.gates._search import GateSearch


def expected_score(steps, values, noise, in_group, weight):
    chances = np.prod([erfc(sign * (cut - values[:, k]) / noise / 2**0.5) / 2 for k, sign, cut in steps], axis=0)
    purity = chances[in_group].sum() / chances.sum()
    return 1 / (weight / purity + (1 - weight) / chances[in_group].mean())


@pytest.mark.parametrize("weight", [0.2, 0.5, 0.9])
def test_it_reaches_the_best_pair_of_an_exhaustive_search(weight):
    rng = np.random.default_rng(0)
    in_group = np.arange(200) < 40
    values = rng.normal(size=(200, 3)) + np.outer(in_group, [0.5, -2, 1.5])
    cuts = [[(k, sign, cut) for sign in (1, -1) for cut in np.linspace(-2, 2, 13)] for k in range(3)]
    pairs = (pair for first, second in combinations(cuts, 2) for pair in product(first, second))
    best = max(expected_score(pair, values, 0.5, in_group, weight) for pair in pairs)
    steps = GateSearch(values, np.full(3, 0.5), in_group, np.ones(200), weight).best_gate(2)
    assert {step[:2] for step in steps} == {(1, -1), (2, 1)}
    assert expected_score(steps, values, 0.5, in_group, weight) > best - 0.003


def test_it_finds_a_pair_that_lacks_the_best_single_marker():
    kinds = np.repeat([[1, 1], [1, 0], [0, 1]], [100, 300, 300], axis=0)
    in_group = kinds.all(axis=1)
    decoy = 1.5 * in_group + np.random.default_rng(0).normal(size=700)
    search = GateSearch(np.column_stack([kinds, decoy]), np.zeros(3), in_group, np.ones(700), 0.5)
    assert [step.column for step in search.best_gate(1)] == [2]
    assert {step.column for step in search.best_gate(2)} == {0, 1}


def test_a_threshold_lies_well_inside_a_gap():
    in_group = np.arange(100) < 50
    values = (4 * in_group + np.random.default_rng(0).uniform(0, 1, 100))[:, None]
    (step,) = GateSearch(values, np.zeros(1), in_group, np.ones(100), 0.5).best_gate(4)
    assert 1.3 < step.threshold < 3.7
