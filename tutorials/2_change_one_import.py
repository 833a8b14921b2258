# %% [markdown]
# # What happens to my SLDS or rSLDS script if I change one import?
#
# Three latent rotations take turns, and eight noisy channels see them. The same script runs twice: with
# `import ssm`, and with `import linocs_adapters.ssm as ssm`. If you have no ssm, run `linocs install-ssm`.

# %%
import matplotlib.pyplot as plt
import numpy as np

import linocs_adapters.ssm as lookahead  # first, since it also makes ssm's PyPI release importable
from linocs_ssm import synthetic

import ssm as stock  # isort: skip

rng = np.random.default_rng(0)
system = synthetic.switching(1700, noise=0, random_state=0)
mixing = np.linalg.qr(rng.normal(size=(8, 3)))[0]
y = rng.normal(system.x @ mixing.T, 0.5 * system.x.std(0).mean())
train, test = y[:1200], y[1200:]


# %%
def script(ssm, transitions):
    np.random.seed(0)
    model = ssm.SLDS(8, 3, 3, transitions=transitions, emissions="gaussian_orthog")
    model.fit(train, method="laplace_em", variational_posterior="structured_meanfield", num_iters=5)
    return model


fits = {
    title: {"stock ssm": script(stock, transitions), "lookahead": script(lookahead, transitions)}
    for title, transitions in {"SLDS": "sticky", "rSLDS": "recurrent"}.items()
}

# %% [markdown]
# Latent coordinates are arbitrary, but eigenvalues are not: the true ones lie on the unit circle.
# That of an axis along which a state hardly moves is barely determined, and may be far off in either fit.
# Compare models by how they predict held-out rows. The one-step likelihood prefers shrunk operators.

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
truth = np.linalg.eigvals(system.A).ravel()
for (spectrum, scores), (title, models) in zip(axes, fits.items(), strict=True):
    spectrum.plot(
        np.angle(truth), abs(truth), "o", color="0.3", fillstyle="none", markersize=11, label="true"
    )
    for (name, model), colour in zip(models.items(), ["#D55E00", "#0072B2"], strict=True):
        values = np.linalg.eigvals(model.dynamics.As).ravel()
        spectrum.plot(np.angle(values), abs(values), "o", color=colour, label=name)
        r2 = lookahead.score_by_horizon(model, test, steps=20)
        scores.plot(range(1, 21), r2, color=colour, label=name)
        print(f"{title}, {name}: held-out R² {r2[0]:.2f} one step ahead, {r2[-1]:.2f} twenty ahead")
    spectrum.set(title=f"{title}: eigenvalues", xlabel="angle, radians a step", ylabel="modulus")
    scores.set(title=f"{title}: held-out rows", xlabel="steps ahead", ylabel="R²", xticks=[1, 5, 10, 15, 20])
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig("2_change_one_import.png", dpi=110)
