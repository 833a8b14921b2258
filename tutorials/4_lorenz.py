# %% [markdown]
# # Can a linear model describe the Lorenz attractor?
#
# A fixed operator cannot, but one that changes smoothly can: at each moment it is a local, linear network.

# %%
import matplotlib.pyplot as plt

from linocs_ssm import LinearLinocs, TimeVaryingLinocs, synthetic

system = synthetic.lorenz(1500, noise=0.05, random_state=0)
train, test = system.y[:900], system.y[900:]
models = {
    "One fixed operator": LinearLinocs().fit(train),
    "Changing operators": TimeVaryingLinocs().fit(train),
}

# %% [markdown]
# A free run through the fitted operators describes the fit. It does not test it: those operators have seen
# the rows, and with weak smoothness they could retrace any data, noise included. The test is to predict a
# later stretch of the orbit, which the third panel does.

# %%
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, (title, model), colour in zip(axes, models.items(), ["#D55E00", "#0072B2"], strict=False):
    run = model.simulate(system.x[0], 899)
    ax.plot(train[:, 0], train[:, 2], ".", color="0.7", markersize=3)
    ax.plot(run[:, 0], run[:, 2], color=colour, linewidth=1)
    ax.set(title=f"{title}: free run", xlabel="x", ylabel="z")
    axes[2].plot(range(1, 41), model.score_by_horizon(test, 40), color=colour, label=title)
axes[2].set(title="Later rows", xlabel="steps ahead", ylabel="R²")
axes[2].legend(frameon=False)
figure.savefig("4_lorenz.png", dpi=85)

# %% [markdown]
# Are the fitted operators those of the Lorenz equations? Compare one.

# %%
print("Fitted:", model.A_[450].round(1), "From the equations:", system.A[450].round(1), sep="\n")

# %% [markdown]
# ## What this shows
#
# Changing operators retrace an orbit that no fixed one can, yet their entries are not the true ones. Many
# operators carry one row to the next, and a single trajectory cannot choose among them. **Retracing the data
# proves neither a forecast nor a network.** Test on later rows, and read a time-varying model's edges only
# where noise or inputs push the system in many directions.
