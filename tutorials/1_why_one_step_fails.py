# %% [markdown]
# # Why does one step fail, and what does lookahead do?
#
# A point circles for ever, and we see it through noise. The usual fit predicts each row from the one before.
# That row is noisy, so the best such predictor trusts it only in part: it shrinks the
# [operator](../docs/glossary.md#operator). We fit three models to see what that costs.

# %%
import matplotlib.pyplot as plt
import numpy as np

from linocs_ssm import LinearLinocs, synthetic

system = synthetic.rotation(noise=0.5, random_state=0)
models = {
    "one step": LinearLinocs(horizon=1, ridge=0).fit(system.y),
    "10 steps": LinearLinocs(horizon=10, ridge=0, anchor="observed").fit(system.y),
    "defaults": LinearLinocs().fit(system.y),
}

# %% [markdown]
# The modulus of an eigenvalue is the share of the motion that survives each step. The true one is 1.
# Training on ten steps at once dilutes the shrinkage. The defaults also estimate the noise, and take it out
# of the row that each prediction starts from.

# %%
for name, model in models.items():
    modulus, error = abs(model.eigenvalues_[0]), np.linalg.norm(model.A_ - system.A)
    print(f"{name}: modulus {modulus:.4f}, error of A {error:.4f}")
print("Noise found:", np.sqrt(models["defaults"].noise_variance_).round(2), "and true: 0.5")

# %% [markdown]
# ```text
# one step: modulus 0.9613, error of A 0.0549
# 10 steps: modulus 0.9945, error of A 0.0094
# defaults: modulus 1.0000, error of A 0.0054
# Noise found: [0.47 0.53] and true: 0.5
# ```
#
# A loss of 4% a step sounds small. Let each model run on its own, and score it further ahead.

# %%
figure, (runs, scores) = plt.subplots(1, 2, figsize=(11, 3.6), width_ratios=[2, 1], layout="constrained")
runs.plot(system.y[:300, 0], ".", color="0.7", markersize=3, label="data")
unseen = np.random.default_rng(1).normal(system.x, 0.5)
for (name, model), colour in zip(models.items(), ["#D55E00", "#009E73", "#0072B2"], strict=True):
    runs.plot(range(1, 300), model.simulate(system.x[0], 299)[:, 0], color=colour, label=name)
    scores.plot(range(1, 101), model.score_by_horizon(unseen, 100), color=colour)
runs.set(title="Free runs from the first row", xlabel="step", ylabel="channel 0")
scores.set(title="Predictions under fresh noise", xlabel="steps ahead", ylabel="R²")
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig("1_why_one_step_fails.png", dpi=85)

# %% [markdown]
# ## What this shows
#
# One step ahead the three models score nearly alike, yet the first says that an oscillation which never fades
# dies within three turns. **A good one-step fit is no evidence of the right dynamics.** If you read time
# constants or stability from a model of noisy data, train it and test it many steps ahead.
