import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from linocs_adapters.ssm import SwitchingLinocs
from linocs_ssm import DecomposedLinocs, LinearLinocs, TimeVaryingLinocs, load, synthetic

X = pd.DataFrame(synthetic.switching(200, noise=0.1, random_state=0).y, columns=["=A1", "µV", "a,b"])
MODELS = {
    "linear": LinearLinocs(lags=2, support=np.tri(3, dtype=bool)),
    "switching": SwitchingLinocs(2, horizon=3, random_state=0),
    "varying": TimeVaryingLinocs(horizon=3, smoothness=10),
    "decomposed": DecomposedLinocs(2, horizon=3, smoothness=10, random_state=0),
}


@pytest.fixture
def path(tmp_path):
    LinearLinocs(2).fit(X).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_is_the_one_that_was_saved(tmp_path, monkeypatch, name):
    trials = [X[:120], X[120:]]
    model = MODELS[name].fit(trials)
    model.save(tmp_path / "model")
    monkeypatch.setattr(pickle, "load", pytest.fail)
    back = load(tmp_path / "model")
    assert type(back) is type(model)
    np.testing.assert_equal(back.__getstate__(), model.__getstate__())
    assert vars(back).keys() == vars(model).keys()
    np.testing.assert_array_equal(back.predict(trials, 3)[1], model.predict(trials, 3)[1])
    assert back.summary() == model.summary()


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_random_generator_is_saved_with_its_state(path, make):
    model = LinearLinocs(2, random_state=make(0)).fit(X)
    model.save(path)
    assert load(path).random_state.random() == model.random_state.random()


def test_a_function_for_weights_is_saved_as_its_values(path):
    model = LinearLinocs(4, weights=lambda step: 1 / step).fit(X)
    with pytest.warns(UserWarning, match="saved as its values"):
        model.save(path)
    np.testing.assert_allclose(load(path).weights, [1, 1 / 2, 1 / 3, 1 / 4])
    np.testing.assert_allclose(load(path).fit(X).A_, model.A_)


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    manifest = json.loads(arrays["manifest"].item())
    change(manifest, arrays)
    np.savez(path, **arrays | {"manifest": json.dumps(manifest).encode()})


DAMAGE = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "not a saved model. Pass": lambda path: np.savez(path, x=np.ones(3)),
    "or not a saved model": lambda path: path.write_bytes(pickle.dumps(LinearLinocs())),
    "newer format 3": lambda path: rewrite(path, lambda manifest, _: manifest.update(version=3)),
    "not installed": lambda path: rewrite(path, lambda m, _: m["model"]["model"].update(kind="Path")),
    "damaged": lambda path: rewrite(path, lambda _, arrays: arrays.update(A_=np.array([{}]))),
    "not a file": Path.unlink,
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_file_that_is_no_whole_model_of_ours_is_refused(path, message):
    DAMAGE[message](path)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_failed_save_leaves_the_earlier_file_and_nothing_else(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        LinearLinocs(3).fit(X).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
