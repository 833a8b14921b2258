# %% [markdown]
# # Which neurons drive which?
#
# Sixteen units in two regions fire at random. Along some edges a spike causes another about 30 ms later.
# For a recording of your own, `linocs_ssm.read("session.nwb")` gives the rates and the regions.

# %%
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

from linocs_ssm import LinearLinocs, bootstrap, collapse, plots, spike_rates, to_networkx

rng, seconds = np.random.default_rng(0), 900
regions = {f"{region[0]}{n}": region for region in ("amygdala", "hippocampus") for n in range(8)}
# Each region has a hub and a chain, and one edge joins the two. Causes come before their effects.
wiring = [(0, 1), (0, 2), (0, 3), (0, 4), (2, 5), (4, 5), (5, 6), (3, 7), (6, 7)]
edges = [(f"a{j}", f"a{i}") for j, i in wiring] + [("a7", "h0")] + [(f"h{j}", f"h{i}") for j, i in wiring]
spikes = {unit: rng.uniform(0, seconds, 5 * seconds) for unit in regions}
for source, target in edges:
    causes = spikes[source][rng.random(len(spikes[source])) < 0.15]
    spikes[target] = np.append(spikes[target], causes + rng.exponential(0.03, len(causes)))

# %% [markdown]
# Every entry of a fitted operator differs from zero. The bootstrap says which ones the data support, and
# `fdr=0.05` keeps edges so that about one in twenty of them is false. Keep the kernel narrow: a wide one
# leaks each spike into the past, which gives true edges a false reverse.

# %%
rates = spike_rates(spikes, bin_size=0.025, intervals=(0, seconds))
model = LinearLinocs().fit(rates)
statistics = bootstrap(model, rates, random_state=0)
graph = to_networkx(statistics, fdr=0.05, self_loops=False, node_attributes={"region": regions})
print(
    f"{len(set(graph.edges) & set(edges))} of {len(edges)} edges found, and {len(graph.edges - edges)} false"
)
edge = graph.edges["a7", "h0"]
print(f"a7 -> h0: {edge['weight']:.3f}, with a 95% interval from {edge['lower']:.3f} to {edge['upper']:.3f}")

# %% [markdown]
# From here on it is networkx. Weights have signs, so give its algorithms `magnitude`.

# %%
drive = dict(graph.out_degree(weight="magnitude"))
between = nx.betweenness_centrality(graph)
print("Strongest drivers:", sorted(drive, key=drive.get)[-2:])
print("On most paths:", sorted(between, key=between.get)[-2:])
for community in nx.community.louvain_communities(graph.to_undirected(), "magnitude", resolution=0.5, seed=0):
    print("Community:", sorted(community))
print("Between regions:", list(collapse(graph).edges(data="n_edges")))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
plots.operator(model, ax=left).set_title("The whole operator")
plots.network(graph, ax=right).set_title("Edges at a false discovery rate of 5%")
figure.savefig("5_spikes_to_network.png", dpi=110)
