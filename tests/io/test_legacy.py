"""Files and pickles that earlier versions wrote, of every kind of object that they returned."""

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import linocs_adapters.ssm
import linocs_ssm

FOLDER = Path(__file__).with_name("pickles_1")
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
Y, U = EXPECTED["y"], EXPECTED["u"]
WRITER = runpy.run_path(str(FOLDER.with_name("write_format.py")))


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["linear", "switching", "varying", "decomposed"])
def test_a_file_of_format_1_predicts_as_well_as_it_did(name):
    folder = FOLDER.with_name("format_1")
    model, expected = linocs_ssm.load(folder / f"{name}.npz"), dict(np.load(folder / "expected.npz"))
    now, then = np.asarray(model.predict(expected["X"], 2)), expected[name]
    if name in ("linear", "switching"):
        np.testing.assert_allclose(now, then, atol=1e-6)
    else:  # these follow new rows with another filter
        assert np.nanmean((now - expected["X"]) ** 2) <= 1.05 * np.nanmean((then - expected["X"]) ** 2)


@pytest.mark.parametrize("name", WRITER["KINDS"])
def test_a_file_of_format_2_gives_what_it_gave_when_it_was_written(name):
    folder = FOLDER.with_name("format_2")
    with np.load(folder / "expected.npz") as expected:
        found = WRITER["results"](linocs_ssm.load(folder / f"{name}.npz"), expected["y"], expected["u"])
        np.testing.assert_allclose(found, expected[name], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", ["linear", "batches", "varying", "decomposed", "switching"])
def test_an_estimator_keeps_its_operators_and_its_skill_through_the_present_format(name, tmp_path):
    opened(name).save(tmp_path / "model.npz")
    model = linocs_ssm.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(model.A_ if len(model.A_) < 9 else model.A_[::20], EXPECTED[f"{name}.A"])
    assert np.mean((model.predict(Y, 2, inputs=U) - Y)[5:] ** 2) <= 1.05 * EXPECTED[f"{name}.error"]
    assert model.summary() and clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("name", ["hmm", "lds", "slds", "dlds"])
def test_an_ssm_model_keeps_its_parameters_through_a_new_pickle(name):
    model = pickle.loads(pickle.dumps(opened(name)))
    assert type(model) is getattr(linocs_adapters.ssm, name.upper())
    values = [np.ravel(own) for part in model.params for own in part if np.ndim(own)]
    np.testing.assert_array_equal(np.concatenate(values), EXPECTED[f"{name}.params"])


def test_a_fit_in_batches_goes_on():
    model = opened("batches").partial_fit(Y[::-1], inputs=U)
    both = clone(model).fit([Y, Y[::-1]], inputs=[U, U])
    np.testing.assert_allclose(model.A_, both.A_, atol=1e-4)


def test_an_unfitted_estimator_gets_the_options_that_it_lacks():
    assert opened("unfitted").get_params() == linocs_ssm.LinearLinocs(5).get_params()


def test_edge_statistics_give_their_graph():
    statistics = opened("statistics")
    np.testing.assert_array_equal(statistics.q_values, EXPECTED["q"])
    graph = linocs_ssm.to_networkx(statistics, fdr=0.5, lag=1)
    assert graph.number_of_edges() == (EXPECTED["q"][:, :3] <= 0.5).sum()


def test_recordings_systems_and_functions_are_found_where_they_have_moved():
    np.testing.assert_allclose(opened("recording").X, Y[:6])
    assert repr(opened("recording")) and opened("system").y.shape == (5, 2)
    names = ["bootstrap", "to_networkx", "read", "spike_rates", "load"]
    assert opened("functions")[:5] == [getattr(linocs_ssm, name) for name in names]


def test_a_pickle_opens_before_anything_is_imported():
    code = f"import pickle; print(pickle.load(open({str(FOLDER / 'recording.pickle')!r}, 'rb')).X.shape)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "(6, 3)\n"


def test_a_module_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        __import__("linocs_ssm.analysis.nothing")
