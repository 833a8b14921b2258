"""What users bring, and what every estimator must do with it."""

import copy
import pickle
import subprocess
import sys
from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import estimator_checks

import linocs_adapters.ssm as ssm
import linocs_ssm
from linocs_ssm import synthetic

ESTIMATORS = {
    "LinearLinocs": lambda: linocs_ssm.LinearLinocs(),
    "SwitchingLinocs": lambda: ssm.SwitchingLinocs(2, n_restarts=1, random_state=0),
    "TimeVaryingLinocs": lambda: linocs_ssm.TimeVaryingLinocs(),
    "DecomposedLinocs": lambda: linocs_ssm.DecomposedLinocs(2, n_restarts=1, random_state=0),
}
NAMES = ["a", "b", "c"]
SYSTEM = synthetic.sparse_network(400, n_channels=3, n_edges=2, noise=0.1, random_state=0)
Y = SYSTEM.y
Y.flags.writeable = False

pytestmark = pytest.mark.filterwarnings("ignore:.*unused", "error::RuntimeWarning")


@pytest.fixture(params=ESTIMATORS)
def name(request):
    return request.param


@pytest.fixture
def model(name):
    return ESTIMATORS[name]()


@pytest.fixture
def quick(model):
    """With nothing left to choose, for tests that the same data in two forms give the same fit."""
    settings = {"horizon": 2, "ridge": 0, "anchor": "observed", "smoothness": 10, "sparsity": 0, "pooling": 0}
    return model.set_params(**{key: value for key, value in settings.items() if key in model.get_params()})


@cache
def fitted(name):
    return ESTIMATORS[name]().fit(Y)


def operators(model):
    """Every operator of a model, (count, D, D), checked to be finite."""
    parts = [np.concatenate(part) if isinstance(part, list) else part for part in (model.A_, model.b_)]
    assert all(np.isfinite(part).all() for part in parts)
    return parts[0].reshape(-1, *parts[0].shape[-2:])


def typical(model):
    """The operator of the average step."""
    if hasattr(model, "states_"):
        return model.A_[np.hstack(model.states_)].mean(0)
    return operators(model).mean(0)


def test_each_trial_gives_the_windows_that_it_has(model):
    trials = [Y[:250], Y[250:253], Y[253:254], Y[254:]]
    model.set_params(horizon=5).fit(trials)
    assert abs(typical(model) - SYSTEM.A).max() < 0.2
    guesses = model.predict(trials, steps=2)
    assert [guess.shape for guess in guesses] == [trial.shape for trial in trials]
    assert np.isnan(guesses[2]).all() and np.isfinite(guesses[0][2:]).all()


def test_nan_masks_and_pandas_na_all_mean_missing(model):
    holes = np.random.default_rng(0).random(Y.shape) < 0.05
    holes[100:105] = True
    plain = np.where(holes, np.nan, Y)
    assert abs(typical(model.fit(plain)) - SYSTEM.A).max() < 0.2
    expected = model.predict(plain)
    assert np.isfinite(expected[2:]).all()
    for X in (np.ma.array(np.where(holes, 1e6, Y), mask=holes), pd.DataFrame(plain).astype("Float64")):
        np.testing.assert_array_equal(model.predict(X), expected)


def test_a_tenth_of_the_cells_may_be_missing_in_twenty_channels(model):
    system = synthetic.sparse_network(1000, noise=0.1, random_state=1)
    gappy = np.where(np.random.default_rng(1).random(system.y.shape) < 0.1, np.nan, system.y)
    error = np.linalg.norm(typical(model.fit(gappy)) - system.A)
    assert error < 1.5 * np.linalg.norm(synthetic.least_squares(system.y)[0] - system.A)


@pytest.mark.parametrize(("value", "fault"), [(3.7, "constant"), (0.0, "constant"), (np.nan, "missing")])
def test_a_dead_channel_is_named_and_left_out(name, model, value, fault):
    X = pd.DataFrame(Y, columns=NAMES)
    X.insert(1, "dead", value)
    with pytest.warns(UserWarning, match=f"{fault}.*dead"):
        A = operators(model.fit(X))
    assert not A[:, 1].any() and not A[:, :, 1].any()
    np.testing.assert_allclose(np.delete(np.delete(A, 1, 1), 1, 2), operators(fitted(name)), atol=0.02)
    assert np.isfinite(model.predict(X).iloc[1:]).all(axis=None)


@pytest.mark.parametrize("extra", [Y[:, 0], -3 * Y[:, 1], -Y.sum(1)], ids=["equal", "proportional", "sum"])
def test_dependent_channels_predict_well_with_a_warning(name, model, extra):
    X = np.column_stack([Y, extra])
    with pytest.warns(UserWarning, match="not determined"):
        assert abs(operators(model.fit(X))).max() < 10
    errors = (model.predict(X)[1:, :3] - Y[1:]) ** 2, (fitted(name).predict(Y) - Y)[1:] ** 2
    assert errors[0].mean() < 1.15 * errors[1].mean()


def test_units_and_offsets_leave_the_dynamics_as_they_are(name, model):
    units = np.array([1e-6, 1, 1e6])
    model.fit(Y * units + [0, 1e9, 0])
    np.testing.assert_allclose(typical(model) * units / units[:, None], typical(fitted(name)), atol=0.01)


@pytest.mark.parametrize("kind", ["float32", "int16", "bool", "fortran", "memmap"])
def test_any_array_gives_the_result_of_float64_and_is_unchanged(quick, kind, tmp_path):
    y = Y[:120]
    np.save(tmp_path / "y.npy", y)
    X = {
        "float32": y.astype("float32"),
        "int16": (100 * y).astype("int16"),
        "bool": y > 0,
        "fortran": np.asfortranarray(y),
        "memmap": np.load(tmp_path / "y.npy", mmap_mode="r"),
    }[kind]
    before = np.array(X, dtype=float, order="C")
    np.testing.assert_allclose(operators(quick.fit(X)), operators(clone(quick).fit(before.copy())), atol=1e-6)
    np.testing.assert_array_equal(X, before)


@pytest.mark.parametrize("shape", [(400,), (400, 1)])
def test_one_channel_fits_and_forecasts(model, shape):
    y = synthetic.sparse_network(400, n_channels=1, noise=0, random_state=0).y.reshape(shape)
    assert typical(model.fit(y)).item() == pytest.approx(0.75, abs=0.12)
    assert model.predict(y).shape == shape
    ahead = model.forecast(y, 5)
    assert ahead.shape == (5, *shape[1:]) and np.isfinite(ahead).all()


def test_more_channels_than_rows_warns_of_a_transposed_array(model):
    with pytest.warns(UserWarning, match="transposed"):
        model.fit(np.random.default_rng(0).normal(size=(12, 20)))
    assert abs(np.linalg.eigvals(typical(model))).max() < 1.1


def spoiled(value, dtype):
    X = Y.astype(dtype)
    X[7, 2] = value
    return X


@pytest.mark.parametrize(
    ("X", "inputs", "message"),
    [
        (spoiled(np.inf, float), None, "infinity at row 7, channel 2"),
        ([Y, spoiled(-np.inf, float)], None, "trial 1 of X holds infinity at row 7"),
        (spoiled(1j, complex), None, "complex"),
        (spoiled("oops", object), None, "text, 'oops', at row 7, channel 2"),
        (pd.DataFrame(Y).assign(note="x"), None, "text.*channel note"),
        (Y[:0], None, "no rows"),
        (Y[:1], None, "one row"),
        ([], None, "no trials"),
        ("recording.csv", None, "is a str"),
        (np.ones((50, 2)), None, "constant or missing"),
        ([Y, Y[:, :2]], None, "trial 1 of X has 2 channels, but 3"),
        (Y, np.ones((399, 1)), "inputs has 399 rows, but 400"),
    ],
)
def test_bad_data_gets_an_error_that_names_the_place(model, X, inputs, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, inputs=inputs)
    with pytest.raises(NotFittedError):
        model.predict(Y)


def test_columns_are_matched_by_name(quick):
    X = pd.DataFrame(Y, columns=NAMES)
    shuffled = X[["c", "a", "b"]]
    expected = operators(clone(quick).fit([X[:200], X[200:]]))
    np.testing.assert_allclose(operators(quick.fit([X[:200], shuffled[200:]])), expected, atol=1e-9)
    assert list(quick.feature_names_in_) == NAMES
    pd.testing.assert_frame_equal(quick.predict(shuffled)[NAMES], quick.predict(X))
    with pytest.raises(ValueError, match=r"lacks \['c'\] and has the unexpected \['d'\]"):
        quick.predict(X.rename(columns={"c": "d"}))


DAYS = pd.date_range("2020-01-01", periods=123, name="date")
DATED = pd.DataFrame(Y[:120], DAYS[:120], NAMES)
RAIN = pd.DataFrame({"rain": Y[200:323, 0]}, DAYS)


def test_dated_rows_are_fitted_in_time_order_and_answered_in_the_callers(quick):
    X = DATED.drop(DAYS[[10, 50, 51]])[::-1]
    y, u = X[::-1].asfreq("D").to_numpy(), RAIN.to_numpy()
    plain = clone(quick).fit(y, inputs=u[:120])
    np.testing.assert_allclose(operators(quick.fit(X, inputs=RAIN)), operators(plain))
    expected = pd.DataFrame(plain.predict(y, inputs=u[:120]), DATED.index, NAMES).loc[X.index]
    pd.testing.assert_frame_equal(quick.predict(X, inputs=RAIN), expected)
    assert quick.score(X, inputs=RAIN) == pytest.approx(plain.score(y, inputs=u[:120]))
    ahead = quick.forecast(X, 3, inputs=RAIN[::-1])
    assert list(ahead.index) == list(DAYS[120:])
    np.testing.assert_allclose(ahead, plain.forecast(y, 3, inputs=u))
    with pytest.raises(ValueError, match="index of inputs lacks 7"):
        quick.fit(DATED, inputs=RAIN.shift(7, freq="D"))


def test_labelled_trials_fit_as_a_list_does(quick):
    trials = Y[:120].reshape(3, 40, 3)
    expected = operators(clone(quick).fit(list(trials)))
    stacked = pd.concat(
        [pd.DataFrame(y, columns=NAMES) for y in trials], keys=range(3), names=["trial", "time"]
    )
    epochs = mne.EpochsArray(trials.transpose(0, 2, 1), mne.create_info(NAMES, 100, "eeg"), verbose=False)
    for X in (epochs, stacked):
        np.testing.assert_allclose(operators(quick.fit(X)), expected)
        assert list(quick.feature_names_in_) == NAMES
    assert quick.predict(stacked).index.equals(stacked.index)


def test_a_network_takes_dates_inputs_and_labelled_trials_as_the_estimators_do():
    X = DATED.drop(DAYS[[10, 50, 51]])[::-1]
    plain = linocs_ssm.infer_network(X[::-1].asfreq("D").to_numpy(), RAIN.to_numpy()[:120], lags=1)
    np.testing.assert_allclose(linocs_ssm.infer_network(X, RAIN, lags=1).z, plain.z)
    trials = Y[:120].reshape(3, 40, 3)
    epochs = mne.EpochsArray(trials.transpose(0, 2, 1), mne.create_info(NAMES, 100, "eeg"), verbose=False)
    np.testing.assert_allclose(*(linocs_ssm.infer_network(X, lags=1).z for X in (epochs, list(trials))))
    with pytest.warns(UserWarning, match="-9999 in channel 2"):
        linocs_ssm.infer_network(spoiled(-9999, float)[:100], lags=1)


def test_a_plain_array_needs_none_of_the_libraries_of_tables_and_files():
    """scikit-learn imports pandas if it can, and pandas pyarrow. So those two are made unavailable."""
    code = (
        "import sys; sys.modules.update(pandas=None, pyarrow=None); import numpy, linocs_ssm;"
        "y = numpy.random.default_rng(0).normal(size=(99, 2));"
        "linocs_ssm.LinearLinocs().fit(y).predict(y); linocs_ssm.infer_network(y);"
        "print(*set('polars xarray mne neo pynapple pynwb h5py openpyxl'.split()) & set(sys.modules))"
    )
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()


def test_a_mark_of_missing_readings_is_named(model):
    with pytest.warns(UserWarning, match="-9999 in channel 2"):
        model.set_params(horizon=1).fit(spoiled(-9999, float)[:100])


def test_a_horizon_longer_than_every_trial_gives_the_longest_possible(model):
    with pytest.raises(ValueError, match="longest possible is horizon=29"):
        model.set_params(horizon=30).fit([Y[:30], Y[30:50]])


def test_growth_is_recovered(model):
    y = 1.05 ** np.arange(300)
    assert model.fit(y).predict(y)[-1] / y[-2] == pytest.approx(1.05, abs=1e-3)
    assert typical(model).item() == pytest.approx(1.05, abs=1e-3)


def test_white_noise_gives_operators_near_zero(model):
    assert abs(typical(model.fit(np.random.default_rng(0).normal(size=(600, 3))))).max() < 0.12


@pytest.mark.parametrize(
    ("name", "option"), [("SwitchingLinocs", "n_states"), ("DecomposedLinocs", "n_operators")]
)
def test_more_parts_than_the_data_hold_are_named_as_unused(model, option):
    with pytest.warns(UserWarning, match=r"unused.*\d"):
        model.set_params(**{option: 6}).fit(synthetic.rotation(120, noise=0.01, random_state=0).y)
    assert abs(np.linalg.eigvals(typical(model))) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "exponental"}, "'uniform', 'linear'.*Did you mean 'exponential'"),
        ({"anchor": "denoise"}, "'observed', 'denoised'"),
        ({"horizon": 0}, "'auto', a whole number"),
        ({"ridge": -1}, "ridge=-1"),
        ({"support": np.ones((2, 2), bool)}, "support"),
    ],
)
def test_a_wrong_option_lists_the_valid_ones(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(Y)


def test_the_first_steps_may_have_no_weight(model):
    model.set_params(weights=[0, 1, 1]).fit(Y)
    assert np.max(model.horizon_) == 3 and abs(typical(model) - SYSTEM.A).max() < 0.25


def test_the_iteration_limit_is_not_convergence(name, model):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(horizon=8, max_iter=1).fit(Y)
    assert model.converged_ is False and fitted(name).converged_ is True


def test_a_seed_gives_one_result_for_any_number_of_jobs(name, model):
    np.testing.assert_array_equal(operators(model.fit(Y)), operators(fitted(name)))
    np.testing.assert_allclose(
        operators(model.set_params(n_jobs=2).fit(Y)), operators(fitted(name)), atol=1e-9
    )


def test_pickle_deepcopy_clone_and_save_keep_the_model(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "model.npz")
    for twin in (
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        linocs_ssm.load(tmp_path / "model.npz"),
    ):
        np.testing.assert_array_equal(twin.predict(Y, steps=3), model.predict(Y, steps=3))
        assert twin.summary() == model.summary()
    assert clone(model).get_params() == model.get_params() and not hasattr(clone(model), "A_")


def test_a_prediction_uses_no_later_row(name):
    later = np.vstack([Y[:300], Y[300:] + 50])
    guesses = (fitted(name).predict(X, steps=4)[:304] for X in (Y, later))
    np.testing.assert_allclose(*guesses, atol=1e-9)


def test_the_verbs_agree_on_shapes_and_scores(name):
    model = fitted(name)
    assert model.predict(Y.reshape(2, 200, 3)).shape == (2, 200, 3)
    assert model.simulate(Y[0], 7).shape == model.forecast(Y, 7).shape == (7, 3)
    error = ((model.predict(Y, steps=3) - Y)[3:] ** 2).mean(0).sum()
    assert model.score(Y, steps=3) == pytest.approx(1 - error / Y[3:].var(0).sum())
    assert model.score_by_horizon(Y, 3)[-1] == pytest.approx(model.score(Y, steps=3))


# Left out are the checks that shuffle or subset rows, or expect one finite prediction for each of them.
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "check",
    [
        "check_complex_data",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_dont_overwrite_parameters",
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_sparse_matrix",
        "check_estimators_fit_returns_self",
        "check_estimators_overwrite_params",
        "check_estimators_unfitted",
        "check_fit2d_1feature",
        "check_fit2d_1sample",
        "check_fit_check_is_fitted",
        "check_get_params_invariance",
        "check_n_features_in",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_readonly_memmap_input",
        "check_set_params",
    ],
)
def test_scikit_learns_common_checks_pass(name, quick, check):
    getattr(estimator_checks, check)(name, quick)
