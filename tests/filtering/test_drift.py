"""The filter of state and operator, against the Kalman filter, autograd's Jacobians and ridge regression."""

from dataclasses import replace
from itertools import accumulate

import autograd.numpy as anp
import numpy as np
from autograd import jacobian
from scipy.linalg import block_diag, solve_discrete_lyapunov

from linocs_ssm.filtering.drift import DriftModel, predict_drifting
from linocs_ssm.filtering.kalman import predict_ahead
from linocs_ssm.filtering.model import StateSpace

RNG = np.random.default_rng(0)
ROWS, DRIVE = RNG.normal(size=(30, 2)), np.c_[np.ones(30), RNG.normal(size=30)]
W, DIRECTIONS, STARTS = 0.4 * RNG.normal(size=(2, 4)), 0.2 * RNG.normal(size=(2, 2, 4)), np.arange(30) == 0
NOISE = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([0.2, 0.4])
FIXED = DriftModel(W, DIRECTIONS[:0], np.empty(0), W != 0, *NOISE, np.zeros(2), 2 * np.eye(2))
DRIFTING = replace(FIXED, directions=DIRECTIONS, rates=np.array([0.1, 0.4]))


RESPONSE = np.array(list(accumulate(DRIVE, lambda x, u: W @ np.r_[x, u], initial=np.zeros(2)))[1:])


def predicted(model, rows, steps=1, starts=STARTS, walk=0.0):
    return np.array(predict_drifting(model, rows, DRIVE, starts, np.array([steps]), walk=walk))[:, 0]


def test_a_fixed_operator_gives_the_kalman_filter_of_each_trial():
    rows = ROWS.copy()
    rows[4, 0] = rows[9:12] = np.nan
    parts = W[:, :2], W[:, 2], W[:, 3:], *NOISE
    exact = StateSpace(*(part[None] for part in parts), FIXED.mean, FIXED.covariance)
    expected = [predict_ahead(exact, rows[own], DRIVE[own, 1:], 3) for own in (slice(20), slice(20, 30))]
    np.testing.assert_allclose(predicted(FIXED, rows, 3, np.arange(30) % 20 == 0), np.hstack(expected), 1e-6)


def test_drifting_coefficients_give_the_extended_kalman_filter_faded_by_their_uncertainty():
    root = np.diag(np.exp(-DRIFTING.rates))
    moves = np.block([[root, np.diag(np.diag(1 - root**2) / np.diag(1 + root**2) ** 0.5)], [0 * root, root]])
    kicks = block_diag(0 * root, np.eye(2) - root**2)
    stationary = solve_discrete_lyapunov(moves, kicks)
    np.testing.assert_allclose(np.diag(stationary), 1)

    def step(state, drive):
        operator = W + anp.tensordot(state[2:4], DIRECTIONS, 1)
        return anp.concatenate([operator @ anp.concatenate([state[:2], drive]), moves @ state[2:]])

    state, P, expected = np.zeros(6), block_diag(FIXED.covariance, stationary), []
    for row, drive, usual in zip(ROWS[:-1], DRIVE[1:], RESPONSE[1:], strict=True):
        gain = P[:, :2] @ np.linalg.inv(P[:2, :2] + np.diag(FIXED.R))
        state, P = state + gain @ (row - state[:2]), P - gain @ P[:2]
        F = jacobian(step)(state, drive)
        added = np.trace(F[:2] @ P @ F[:2].T - F[:2, :2] @ P[:2, :2] @ F[:2, :2].T)
        fade = np.exp(-max(added, 0) / max(4, state[:2] @ state[:2]) / 2)
        state, P = step(state, drive), F @ P @ F.T + block_diag(FIXED.Q, kicks)
        expected.append(usual + fade * (state[:2] - usual))
    np.testing.assert_allclose(predicted(DRIFTING, ROWS)[0, 1:], expected, atol=1e-9)


def test_a_walk_finds_an_operator_outside_the_directions_and_keeps_to_its_entries():
    truth, rows = W + np.array([[0.3, 0, 0, 1], [0, 0, 0, 0]]), ROWS.copy()
    for t in range(1, 30):
        rows[t] = truth @ np.r_[rows[t - 1], DRIVE[t]]
    exact = replace(FIXED, Q=1e-6 * np.eye(2), R=np.zeros(2))
    free, held = (
        predicted(replace(exact, movable=np.outer(on, np.ones(4))), rows, walk=1)[0]
        for on in ([1, 1], [0, 1])
    )
    assert abs(free - rows)[20:].max() < 0.05 < abs(held - rows)[20:].mean()
    np.testing.assert_allclose(held, predicted(exact, rows)[0], atol=1e-3)


def test_a_long_gap_is_forecast_from_the_inputs_alone_and_then_forgotten():
    wild, rows = replace(DRIFTING, directions=20 * DIRECTIONS), ROWS.copy()
    rows[3:25] = np.nan
    mean, variance = predicted(wild, rows)
    np.testing.assert_allclose([mean[24], variance[24]], [RESPONSE[24], [2, 2]], atol=1e-9)
    np.testing.assert_allclose(mean[26:], predicted(wild, rows, starts=np.arange(30) == 25)[0, 26:])


def test_a_fade_shrinks_a_forecast_by_a_gaussian_in_its_lead_and_spares_one_step():
    fading, rows = replace(FIXED, fade=0.1), np.where(np.arange(30)[:, None] < 20, ROWS, np.nan)
    shares = np.exp(-0.1 * np.cumsum(np.arange(10)) / 2)[:, None]
    shrunk = shares * predicted(FIXED, rows)[0, 20:] + (1 - shares) * RESPONSE[20:]
    np.testing.assert_allclose(predicted(fading, rows)[0, 20:], shrunk)
    np.testing.assert_allclose(predicted(fading, ROWS, 4)[0, 23], shrunk[3])
