# %% [markdown]
# # What happens to my SLDS script if I change one import?
#
# A switching linear dynamical system (SLDS) explains many channels by a few latent variables, whose dynamics
# take turns. Here three latent rotations do, and eight noisy channels see them. The same script runs with
# `import ssm`, and with `import linocs_adapters.ssm as ssm`. If you have no ssm, run `linocs install-ssm`.

# %%
import matplotlib.pyplot as plt
import numpy as np

import linocs_adapters.ssm as lookahead  # first, since it also makes ssm's PyPI release importable
from linocs_ssm import synthetic

import ssm as stock  # isort: skip

rng = np.random.default_rng(0)
system = synthetic.switching(1500, noise=0, random_state=0)
mixing = np.linalg.qr(rng.normal(size=(8, 3)))[0]
y = rng.normal(system.x @ mixing.T, 0.5 * system.x.std(0).mean())
train, test = y[:1100], y[1100:]


def script(ssm):
    np.random.seed(0)
    model = ssm.SLDS(8, 3, 3, transitions="sticky", emissions="gaussian_orthog")
    model.fit(train, method="laplace_em", variational_posterior="structured_meanfield", num_iters=5)
    return model


models = {"stock ssm": script(stock), "lookahead": script(lookahead)}

# %% [markdown]
# Latent coordinates are arbitrary, but eigenvalues are not. An eigenvalue's angle is the speed of a rotation,
# and its modulus is the share that survives each step. All the true ones have modulus 1.

# %%
figure, (spectrum, scores) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
truth = np.linalg.eigvals(system.A).ravel()
spectrum.plot(np.angle(truth), abs(truth), "o", color="0.3", fillstyle="none", markersize=11, label="true")
for (name, model), colour in zip(models.items(), ["#D55E00", "#0072B2"], strict=True):
    values = np.linalg.eigvals(model.dynamics.As).ravel()
    spectrum.plot(np.angle(values), abs(values), "o", color=colour, label=name)
    scores.plot(range(1, 21), lookahead.score_by_horizon(model, test, steps=20), color=colour)
spectrum.set(title="Eigenvalues", xlabel="angle, radians a step", ylabel="modulus")
scores.set(title="Unseen rows", xlabel="steps ahead", ylabel="R²", xticks=[1, 5, 10, 15, 20])
figure.legend(loc="outside lower center", ncols=3, frameon=False)
figure.savefig("2_change_one_import.png", dpi=85)

# %% [markdown]
# ## What this shows
#
# The stock fit reports rotations that fade within about ten steps, and the true ones never do. **After a
# short fit, a decay time may describe the noise and the start, and not the system.** Given many more
# iterations a stock latent model narrows the gap, since it has a term for measurement noise: the
# [benchmarks](../docs/benchmarks.md) compare longer fits, with ssm's newer version. In either fit, distrust
# the eigenvalue of an axis along which a state hardly moves.
