from collections import namedtuple

import numpy as np

from linocs_ssm.lookahead.search import clearly_worse, search

Pair = namedtuple("Pair", "a b")
GRIDS = {"a": range(8), "b": range(8)}
BLOCKS = np.array([1.0, 2.0, 3.0, 4.0])


def test_the_walk_finds_the_bottom_of_a_bowl_and_fits_each_candidate_once_from_a_neighbour():
    seen = []

    def evaluate(pair, neighbour):
        assert pair not in seen
        assert neighbour is None or (neighbour in seen and np.abs(np.subtract(pair, neighbour)).sum() == 1)
        seen.append(pair)
        return BLOCKS * (1 + (pair.a - 5) ** 2 + (pair.b - 1) ** 2)

    assert search(evaluate, GRIDS, Pair(0, 4)).best == (5, 1)
    assert len(seen) < 32


def test_a_slight_gain_does_not_buy_a_richer_setting_however_consistent():
    assert search(lambda pair, _: BLOCKS * (1 - 1e-5 * pair.a), GRIDS, Pair(3, 3)).best == (0, 0)


def test_a_gain_within_the_blocks_scatter_is_not_clear():
    assert not clearly_worse(BLOCKS + np.array([0.3, -0.2, 0.2, -0.2]), BLOCKS)
    assert clearly_worse(BLOCKS + 0.025, BLOCKS)


def test_one_wild_or_failed_block_is_clearly_worse():
    for wild in (1e6, np.inf, np.nan):
        assert clearly_worse(BLOCKS + np.array([wild, 0, 0, 0]), BLOCKS)


def test_the_walk_passes_over_failed_fits():
    assert search(lambda pair, _: BLOCKS * (1 if pair.a > 4 else np.nan), GRIDS, Pair(0, 0)).best == (5, 0)


def test_ties_go_to_the_callers_measure_of_complexity():
    found = search(lambda pair, _: BLOCKS * (1 + 1e-5 * pair.a), GRIDS, Pair(0, 0), complexity=lambda p: -p.a)
    assert found.best.a == 7
