# %% [markdown]
# # How do I find processes that overlap in time?
#
# A switching model has one network active at a time, but real processes often hand over gradually. A
# decomposed model (dLDS) mixes a few [operators](../docs/glossary.md#operator),
# A[t] = Σⱼ c[t, j] f[j], so one process can fade in while another fades out.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment

from linocs_ssm import DecomposedLinocs, synthetic, to_networkx

system = synthetic.pseudo_switching(1600, noise=0.2, dwell=120, overlap=50, random_state=0)
model = DecomposedLinocs(n_operators=3).fit(system.y[:1000])

# %% [markdown]
# The operators come in no particular order, so match them to the true ones. Each is a network of its own.

# %%
distances = np.linalg.norm(system.basis[:, None] - model.basis_, axis=(2, 3))
true, found = linear_sum_assignment(distances)
print("Distance of each unit-norm operator from the truth:", distances[true, found].round(2))
graphs = to_networkx(model, top=2, self_loops=False)
for number, own in enumerate(found):
    print(f"Process {number}:", [f"{j} -> {i} ({w:+.2f})" for j, i, w in graphs[own].edges(data="weight")])

# %% [markdown]
# ```text
# Distance of each unit-norm operator from the truth: [0.02 0.04 0.03]
# Process 0: ['1 -> 2 (-0.15)', '2 -> 1 (+0.15)']
# Process 1: ['0 -> 2 (+0.20)', '2 -> 0 (-0.22)']
# Process 2: ['0 -> 1 (+0.25)', '1 -> 0 (-0.27)']
# ```
#
# Each process is a loop between two channels. `transform` keeps the operators, and finds how strongly they
# act in rows that the fit has not seen.

# %%
later = model.transform(system.y[1000:])
figure, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(10, 5), layout="constrained")
for ax, j, k in zip(axes, true, found, strict=True):
    ax.fill_between(range(1599), system.coefficients[:, j], color="0.85", label="true")
    ax.plot(model.coefficients_[:, k], color="#0072B2", label="fitted")
    ax.plot(range(1000, 1599), later[:, k], color="#D55E00", label="new rows")
    ax.set_ylabel(f"process {j}")
axes[0].set_title("How strongly each process acts")
axes[-1].set_xlabel("step")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig("3_overlapping_processes.png", dpi=85)

# %% [markdown]
# ## What this shows
#
# The fit was told only that there are three processes. It recovered each one's wiring, and the ramps in which
# one hands over to the next, in new rows too. **A network that seems to change all the time may be a few
# fixed ones in changing proportions.** A switching model would have to cut each ramp in two, or spend a state
# on it.
