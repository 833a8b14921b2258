# %% [markdown]
# # What can eight minutes of fMRI say about a network?
#
# A real recording: one person at rest, with 250 scans taken 1.89 s apart. Beth Mormino gave it to the nitime
# package, so `pip install nitime` is all that it takes. We use eight regions in each hemisphere.

# %%
from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd

from linocs_ssm import infer_network, plots, to_networkx

table = pd.read_csv(files("nitime") / "data/fmri_timeseries.csv")
names = ["Cau", "Put", "Thal", "Fpol", "Hip", "ParaCing", "PCC", "Prec"]
X = table[[side + name for side in "LR" for name in names]]
network = infer_network(X, lags=1)
print(network.summary())

# %% [markdown]
# ```text
# Network of 16 channels, from 247 rows, with 1 lag.
# No edge is supported at a false discovery rate of 5%.
# ...
# Within one step there are 25 links, without direction.
# They carry most of the evidence: the sampling is too slow to show direction. ...
# ```
#
# There are many links, and no evidence of direction. Neurons act within milliseconds, and the blood's
# response takes seconds, so most of what two regions share arrives within one scan. That makes a [same-step
# link](../docs/glossary.md#same-step-link), which has no direction. Look at the strongest.

# %%
links = to_networkx(network, fdr=0.05, same_step=True)
strongest = sorted(links.edges(data="weight"), key=lambda link: -link[2])[:5]
print(*sorted(f"{one} - {other}" for one, other, _ in strongest), sep="\n")

# %% [markdown]
# ```text
# LFpol - RFpol
# LPCC - RPCC
# LParaCing - RParaCing
# LPrec - RPrec
# LThal - RThal
# ```
#
# The fit knew no anatomy, yet it pairs regions with their twins in the other hemisphere.
#
# Nobody knows the true network here, but a real finding should repeat. So analyse each half of the recording
# on its own, and set the evidence from one half against that from the other.

# %%
first, second = (infer_network(half, lags=1) for half in (X[:125], X[125:]))
pairs = [(i, j) for i in range(16) for j in range(16) if i != j]
evidence = {
    "Same-step links": pd.DataFrame([(first.same_step_z[p], second.same_step_z[p]) for p in pairs]),
    "Directed edges": pd.DataFrame([(first.z[p], second.z[p]) for p in pairs]),
}
for title, z in evidence.items():
    print(f"{title}: the halves' evidence has a correlation of {z[0].corr(z[1]):.2f}")

# %% [markdown]
# ```text
# Same-step links: the halves' evidence has a correlation of 0.72
# Directed edges: the halves' evidence has a correlation of 0.07
# ```

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
plots.network(links, top=12, ax=axes[0]).set_title("The 12 strongest links")
twins = [abs(i - j) == 8 for i, j in pairs]
for ax, (title, z) in zip(axes[1:], evidence.items(), strict=True):
    ax.plot(z[0], z[1], ".", color="0.6", label="other pairs")
    ax.plot(z[0][twins], z[1][twins], "o", color="#D55E00", label="left and right twins")
    ax.set(title=title, xlabel="z in the first half", ylabel="z in the second half")
axes[1].legend(frameon=False)
figure.savefig("7_a_real_recording.png", dpi=80)

# %% [markdown]
# ## What this shows
#
# The links repeat from one half to the other, the twins most of all. The evidence for direction hardly does.
# **At this rate of sampling, the recording says who works with whom, and not who leads.** Read the summary
# before the graph, and split your own recording in the same way.
