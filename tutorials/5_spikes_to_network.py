# %% [markdown]
# # Which neurons drive which?
#
# Sixteen units in two regions fire at random. Along some edges a spike causes another about 10 ms later.
# For a recording of your own, `linocs_ssm.read("session.nwb")` gives the rates and the regions.

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

from linocs_ssm import collapse, infer_network, plots, spike_rates, to_networkx

rng, seconds = np.random.default_rng(0), 600
regions = {f"{region[0]}{n}": region for region in ("amygdala", "hippocampus") for n in range(8)}
# Each region has a hub and a chain, and one edge joins the two. Causes come before their effects.
wiring = [(0, 1), (0, 2), (0, 3), (0, 4), (2, 5), (4, 5), (5, 6), (3, 7), (6, 7)]
edges = [(f"a{j}", f"a{i}") for j, i in wiring] + [("a7", "h0")] + [(f"h{j}", f"h{i}") for j, i in wiring]
spikes = {unit: rng.uniform(0, seconds, 5 * seconds) for unit in regions}
for source, target in edges:
    causes = spikes[source][rng.random(len(spikes[source])) < 0.15]
    spikes[target] = np.append(spikes[target], causes + rng.gamma(4, 0.0025, len(causes)))

# %% [markdown]
# Spikes must be counted in bins, and a bin is one step of the model. Try bins about as long as the delay, and
# much longer ones. `fdr=0.05` keeps edges so that about one in twenty of them is a fluke.

# %%
graphs = {}
for bin_size in (0.01, 0.5):
    network = infer_network(spike_rates(spikes, bin_size=bin_size, intervals=(0, seconds)))
    graph = to_networkx(network, fdr=0.05, self_loops=False, node_attributes={"region": regions})
    links = to_networkx(network, fdr=0.05, same_step=True, node_attributes={"region": regions})
    found, linked = (sum(own.has_edge(*edge) for edge in edges) for own in (graph, links))
    print(f"{bin_size} s: of {len(edges)} connections, {found} are edges and {linked} are same-step links")
    graphs[bin_size] = graph, links

# %% [markdown]
# ```text
# 0.01 s: of 19 connections, 19 are edges and 19 are same-step links
# 0.5 s: of 19 connections, 0 are edges and 19 are same-step links
# ```
#
# In long bins a spike and the one that it causes fall in the same row. The pair still shows, as a
# [same-step link](../docs/glossary.md#same-step-link), but its direction is lost. In short bins that happens
# to only some of the spikes, so a connection shows both ways.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
plots.network(graphs[0.01][0], ax=left).set_title("Bins of 10 ms: edges")
plots.network(graphs[0.5][1], ax=right).set_title("Bins of 500 ms: links without direction")
figure.savefig("5_spikes_to_network.png", dpi=85)

# %% [markdown]
# A faint edge or link that is not in the wiring is the fluke that a rate of 5% allows.
#
# From here on it is networkx. Weights have signs, so give its algorithms `magnitude`.

# %%
graph = graphs[0.01][0]
drive, between = dict(graph.out_degree(weight="magnitude")), nx.betweenness_centrality(graph)
print("Strongest drivers:", sorted(sorted(drive, key=drive.get)[-2:]))
print("On most paths:", sorted(sorted(between, key=between.get)[-2:]))
print("Edges from amygdala to hippocampus:", collapse(graph).edges["amygdala", "hippocampus"]["n_edges"])

# %% [markdown]
# ```text
# Strongest drivers: ['a0', 'h0']
# On most paths: ['a7', 'h0']
# Edges from amygdala to hippocampus: 1
# ```
#
# ## What this shows
#
# Spike times alone gave the two hubs and the bridge between the regions. **The bin decides whether you see
# direction:** it must be no longer than the delay that you are looking for. If you do not know that delay,
# `spike_rates(spikes, bin_size="auto")` takes it from the spikes' timing.
