"""Try the fitted model on the rows: whether the filter or the anchor predicts better, and how well."""

from dataclasses import replace
from functools import partial

import numpy as np

from linocs_ssm.data.lags import stack_inputs
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import kalman_filter
from linocs_ssm.linear.noise import NoiseModel
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.reading import Folds
from linocs_ssm.linear.selection import Selection
from linocs_ssm.linear.windows import Sample, Windows

STEPS = 32  # errors are measured at least so far ahead, where the trials are long enough


def calibrate(selection: Selection, folds: Folds, sample: Sample) -> tuple[NoiseModel, Array]:
    """The noise model, and its predictor's errors as shares of the anchor's, at the steps that were scored.

    The filter is the best predictor if the model is true, and real data can mislead it. Where blocks were
    held out, each is predicted by the fit that has not seen it.
    """
    model, total, horizon = selection.model, folds.total, selection.best.horizon
    noise, noisy = NoiseModel.of(model, total.upto(horizon)), model.noise.any()
    scored = len(selection.curves[selection.best.canonical]) if selection.fits else min(total.horizon, STEPS)
    windows = sample.windows(total.lags, total.input_lags, max(scored, STEPS))
    count, anchored, filtered = np.zeros((3, max(scored, STEPS), total.n_channels))
    for block, fit in (selection.fits or dict.fromkeys(windows, model)).items():
        if block in windows:
            count += windows[block].count
            anchored += windows[block].squared_errors(fit)
        if block in windows and noisy:
            own = noise if fit is model else NoiseModel.of(fit, folds.training[block].upto(horizon))
            filtered += _filtered_errors(fit, own, windows[block], sample, block)
    better = bool(noisy and filtered[:scored].sum() < anchored[:scored].sum())
    errors = filtered if better else anchored
    known = (count > count[0] / 5) & np.isfinite(errors)
    steps = int(known.all(1).cumprod().sum())
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(errors.sum(1) / anchored.sum(1), nan=1.0)[:scored]
    return replace(noise, filtered=better, error_variance=errors[:steps] / count[:steps]), shares


def _filtered_errors(
    model: Dynamics, noise: NoiseModel, windows: Windows, sample: Sample, block: int
) -> Array:
    follow = partial(kalman_filter, noise.state_space(model))
    parts = ((y, np.where(np.isnan(u), 0, u)) for own, y, u in sample.excerpts if own == block)
    states = np.vstack([follow(y, stack_inputs(u, windows.input_lags)).means for y, u in parts])
    regressors = np.hstack([states[windows.starts], windows.regressors[:, states.shape[1] :]])
    return replace(windows, regressors=regressors).squared_errors(replace(model, anchor=0 * model.anchor))
