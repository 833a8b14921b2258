# %% [markdown]
# # Do my dynamax states really die out?
#
# An autoregressive HMM gives each state its own dynamics, and it is tempting to read off how long an
# oscillation lasts in each. Here three rotations take turns, and none of them ever decays. The same dynamax
# script runs twice, with only the import changed. It needs `pip install ".[dynamax]"`.

# %%
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
from dynamax import hidden_markov_model as stock

from linocs_adapters import dynamax as lookahead
from linocs_ssm import synthetic

system = synthetic.switching(2000, noise=0.5, random_state=0)
train, test = system.y[:1500], system.y[1500:]


def script(library):
    model = library.LinearAutoregressiveHMM(num_states=3, emission_dim=3, transition_matrix_stickiness=10)
    params, props = model.initialize(jr.PRNGKey(0))
    params, _ = model.fit_em(params, props, train, model.compute_inputs(train), num_iters=50, verbose=False)
    return model, params


fits = {"stock dynamax": script(stock), "lookahead": script(lookahead)}

# %% [markdown]
# To see what a fit believes, take one visit to a state, and run the nearest fitted operator from the true
# start with no noise. Then score both fits on rows that neither has seen.

# %%
start, stop = np.flatnonzero(np.diff(system.states))[:2] + 1
truth = system.x[start:stop]

figure, (runs, scores) = plt.subplots(1, 2, figsize=(10, 3.4), width_ratios=[2, 1], layout="constrained")
runs.plot(system.y[start:stop, 0], ".", color="0.7", label="recorded")
runs.plot(truth[:, 0], color="0.2", linestyle="--", zorder=3, label="true")
for (name, (model, params)), colour in zip(fits.items(), ["#D55E00", "#0072B2"], strict=True):
    A, b = np.asarray(params.emissions.weights), np.asarray(params.emissions.biases)
    state, run = np.linalg.norm(A - system.A[system.states[start]], axis=(1, 2)).argmin(), [truth[0]]
    for _ in truth[1:]:
        run.append(A[state] @ run[-1] + b[state])
    runs.plot(np.array(run)[:, 0], color=colour, label=name)
    scores.plot(range(1, 21), lookahead.score_by_horizon(params, test, steps=20, model=model), color=colour)
runs.set(title="One visit to a state", xlabel="rows since the switch", ylabel="channel 0")
scores.set(title="Unseen rows", xlabel="steps ahead", ylabel="R²", xticks=[1, 10, 20])
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig("8_dynamax.png", dpi=85)

# %% [markdown]
# The lookahead model has also told the two kinds of noise apart, so it can say how noisy the recording is.

# %%
found, true = fits["lookahead"][0].noise_variance_.mean(), (system.y - system.x).var()
print(f"Variance of the measurement noise: {found:.2f} found, {true:.2f} true.")

# %% [markdown]
# ```text
# Variance of the measurement noise: 2.13 found, 2.21 true.
# ```
#
# ## What this shows
#
# In the stock fit the oscillation is gone within one turn. It has taken the noise of the recording for
# forgetfulness of the system: a noisy row is best trusted only in part, so the best one-step operator shrinks
# it. **A decay time from a one-step fit depends on how noisy the recording is.** Two conditions that differ
# only in their noise would seem to differ in their dynamics. The lookahead fit keeps the oscillation, and
# puts the noise where it belongs.
