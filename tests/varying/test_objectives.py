"""The kernels, against the objectives written out plainly and differentiated by autograd."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import value_and_grad

from linocs_ssm.decomposed.solver import DecomposedProblem
from linocs_ssm.varying import rollout
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.rollout import Rollout
from linocs_ssm.varying.solver import Terms, VaryingProblem
from linocs_ssm.varying.steps import Mixture, Steps

LENGTHS = (21, 1, 2, 9)
TERMS = Terms(np.array([1.0, 0.0, 0.5]), smoothness=0.7, ridge=0.2, denoise=True, sparsity=0.3)


@pytest.fixture(autouse=True)
def short_parts(monkeypatch):
    monkeypatch.setattr(rollout, "PART_STEPS", 1)


def ragged(D):
    """Trials with inputs, a missing cell and a missing row."""
    rng = np.random.default_rng(D)
    trials, inputs = ([rng.normal(size=(T, width)) for T in LENGTHS] for width in (D, 1))
    trials[0][4, 0] = trials[0][11] = np.nan
    return trials, inputs


def plain_loss(W, noise, trials, inputs, weights):
    sources = np.vstack([y[:-1] for y in trials])
    rows = np.nan_to_num(sources[~np.isnan(sources).all(1)])
    precision = np.linalg.inv(np.cov(rows.T, bias=True) + 1e-6 * np.eye(rows.shape[1]))
    total, first = 0.0, 0
    for y, u in zip(trials, inputs, strict=True):
        for start in np.flatnonzero(~np.isnan(y).all(1)):
            x = np.nan_to_num(y[start])
            x = x - noise / np.diag(precision) * (precision @ (x - rows.mean(0)))
            for weight, t in zip(weights, range(start, len(y) - 1), strict=False):
                x = W[first + t] @ anp.concatenate([x, np.r_[1, u[t + 1]]])
                total += weight * anp.sum(~np.isnan(y[t + 1]) * (x - np.nan_to_num(y[t + 1])) ** 2)
        first += len(y) - 1
    return total


def plain_penalty(W, D, stiffness=1):
    """Change within each trial, each trial's distance from the mean of all, and the ridge."""
    counts = np.array(LENGTHS) - 1
    trial = np.repeat(np.arange(len(counts)), counts)
    change = anp.sum((np.diff(trial) == 0)[:, None, None] * stiffness * (W[1:] - W[:-1]) ** 2)
    ties = (1.0 / counts[trial] ** 2)[:, None, None]
    apart = anp.sum(ties * stiffness * (W - anp.sum(ties * W, axis=0) / ties.sum()) ** 2)
    return TERMS.smoothness * (change + apart) + TERMS.ridge * TERMS.weights.sum() * anp.sum(W[:, :, :D] ** 2)


def assert_same(found, expected):
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-10)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("D", [2, 7], ids=["loops", "blas"])
def test_the_time_varying_objective_and_gradient_equal_autograds(D):
    trials, inputs = ragged(D)
    steps, stiffness = Steps.of(trials, inputs), 1 + np.random.default_rng(1).random((D, D + 2))

    def plain(x):
        W = x[:-D].reshape(len(steps), D, D + 2)
        return plain_loss(W, x[-D:], trials, inputs, TERMS.weights) + plain_penalty(W, D, stiffness)

    x = 0.4 * np.random.default_rng(0).normal(size=len(steps) * D * (D + 2) + D)
    problem = VaryingProblem(steps, Knots(steps.counts), 1)
    assert_same(problem.objective(x, TERMS, problem.knots, stiffness), value_and_grad(plain)(x))


@pytest.mark.parametrize("hold", [False, True])
def test_operators_between_knots_have_autograds_gradient(hold):
    trials, inputs = ragged(2)
    steps = Steps.of(trials, inputs)
    knots, noise = Knots(steps.counts, 4, hold), np.array([0.2, 0.5])
    x = 0.4 * np.random.default_rng(0).normal(size=(knots.size, 2, 4))

    def plain(x):
        return plain_loss(anp.tensordot(knots.spread.toarray(), x, 1), noise, trials, inputs, TERMS.weights)

    found = Rollout(steps)(Mixture(x, knots.first, knots.shares), noise, TERMS.weights)
    assert_same((found.value, found.d_operators), value_and_grad(plain)(x))


def test_the_penalty_on_knots_is_that_on_the_steps_between_them():
    knots, values = Knots(np.array([13]), 4), np.random.default_rng(0).normal(size=(4, 3))
    expected = (np.diff(knots.spread @ values, axis=0) ** 2).sum()
    assert np.vdot(values, knots.bend(values)) == pytest.approx(expected)


@pytest.mark.parametrize("bandwidth", [1, 10, 1000])
def test_thinned_knots_keep_operators_that_change_along_a_line_in_each_trial(bandwidth):
    counts = np.array([31, 0, 1, 2, 10])
    knots, line = Knots(counts, adaptive=True).thinned(bandwidth), np.arange(44.0)
    assert knots.size == {1: 44, 10: 18, 1000: 7}[bandwidth]
    np.testing.assert_allclose(knots.spread @ line[knots.steps], line)


@pytest.mark.parametrize(("D", "signed"), [(2, False), (2, True), (7, False)])
def test_the_decomposed_objective_and_gradient_equal_autograds(D, signed):
    trials, inputs = ragged(D)
    steps = Steps.of(trials, inputs)
    problem, J = DecomposedProblem(steps, signed, 1), 3

    def plain(x):
        n = len(steps) * J * (1 + signed)
        parts, F = x[:n].reshape(len(steps), -1, J), x[n:-D].reshape(J, D, D + 2)
        W = anp.tensordot(parts[:, 0] - signed * parts[:, -1], F, 1)
        sizes = anp.sum(parts, axis=1) @ anp.sqrt(anp.sum(F**2, axis=(1, 2)))
        overlap = TERMS.sparsity * (TERMS.weights @ [1, 2, 3]) * (anp.sum(sizes**2) - anp.sum(W**2))
        return plain_loss(W, x[-D:], trials, inputs, TERMS.weights) + plain_penalty(W, D) + overlap

    x = 0.3 * np.random.default_rng(0).random(len(steps) * J * (1 + signed) + J * D * (D + 2) + D)
    assert_same(problem.objective(x, TERMS), value_and_grad(plain)(x))


@pytest.mark.parametrize("counts", [[9], [6, 1, 4]])
def test_the_preconditioner_solves_its_block_tridiagonal_system(counts):
    rng, knots = np.random.default_rng(0), Knots(np.array(counts))
    roots, g = rng.normal(size=(knots.size + 1, 3, 3)), rng.normal(size=(knots.size, 2, 3))
    squares = roots @ roots.transpose(0, 2, 1)
    x = knots.solver(squares[1:], squares[0])(g)
    bent = knots.bend(x.reshape(knots.size, -1)).reshape(x.shape)
    np.testing.assert_allclose(x @ squares[1:] + bent @ squares[0], g, atol=1e-9)


def test_a_fit_learns_nothing_of_held_out_rows_and_no_window_jumps_them():
    y, held_out = np.random.default_rng(0).normal(size=(30, 2)), np.isin(np.arange(29), [10, 11, 12])
    W = np.random.default_rng(1).normal(size=(1, 2, 3))

    def loss(steps):
        mixture = Mixture(W, np.zeros(len(steps), np.int64), np.ones((len(steps), 1)))
        return Rollout(steps)(mixture, np.zeros(2), np.ones(6)).value

    assert loss(Steps.of([y]).without(held_out)) == pytest.approx(loss(Steps.of([y[:11], y[14:]])))


def gradient_with(n_jobs):
    rng = np.random.default_rng(0)
    steps = Steps.of([rng.normal(size=(300, 8))])
    mixture = Mixture(0.2 * rng.normal(size=(2, 8, 9)), np.zeros(299, np.int64), rng.random((299, 2)))
    return Rollout(steps, n_jobs)(mixture, np.zeros(8), np.ones(4)).d_operators


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_give_the_same_bits_from_any_thread_and_after_a_fork():
    expected = gradient_with(1)
    with ThreadPoolExecutor(3) as callers:
        found = list(callers.map(gradient_with, [2, 2, 3]))
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as child:
            found.append(child.apply_async(gradient_with, [2]).get(timeout=60))
    for gradient in found:
        np.testing.assert_array_equal(gradient, expected)
