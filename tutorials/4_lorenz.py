# %% [markdown]
# # Can a linear model describe the Lorenz attractor?
#
# A fixed operator cannot, but one that changes smoothly can: at each moment it is a local, linear network.

# %%
import matplotlib.pyplot as plt

from linocs_ssm import LinearLinocs, TimeVaryingLinocs, synthetic

system = synthetic.lorenz(noise=0.05, random_state=0)
model = TimeVaryingLinocs().fit(system.y)
print(model.summary())

# %% [markdown]
# A free run through the fitted operators describes the fit. It does not test it: those operators have seen
# the rows, and with weak smoothness they could retrace any data, noise included. The test is the R² on
# withheld rows, which the smoothness was chosen by.

# %%
runs = {
    "One fixed operator": LinearLinocs().fit(system.y).simulate(system.x[0], 899),
    "Time-varying operators": model.simulate(system.x[0], 899),
}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, (title, run) in zip(axes, runs.items(), strict=False):
    ax.plot(system.y[:, 0], system.y[:, 2], ".", color="0.7", markersize=3, label="data")
    ax.plot(run[:, 0], run[:, 2], color="#0072B2", linewidth=1, label="free run")
    ax.set(title=title, xlabel="x", ylabel="z")
axes[0].legend(frameon=False)
axes[2].plot(model.heldout_["steps"], model.heldout_["model"], color="#0072B2", label="time-varying")
axes[2].plot(model.heldout_["steps"], model.heldout_["least_squares"], color="#D55E00", label="least squares")
axes[2].set(title="Withheld rows", xlabel="steps ahead", ylabel="R²")
axes[2].legend(frameon=False)
figure.savefig("4_lorenz.png", dpi=110)

# %% [markdown]
# One trajectory does not determine each A[t]: many operators carry x[t] to x[t + 1], and smoothness picks
# among them. So the fitted entries need not be those of the Lorenz equations.

# %%
print("Fitted A[450]:", model.A_[450].round(2), "From the equations:", system.A[450].round(2), sep="\n")
