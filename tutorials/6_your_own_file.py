# %% [markdown]
# # How do I fit my own file, and can I trust the result?
#
# First we write a file as a lab might: four trials in one table, a time column, empty cells, and a heater
# that drives the first of three tanks in a row.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from linocs_ssm import LinearLinocs, bootstrap, plots, read, to_networkx

rng, tables = np.random.default_rng(0), []
A = np.array([[0.85, 0, 0], [0.2, 0.8, 0], [0, 0.25, 0.75]])
for trial, rows in enumerate([900, 500, 700, 600]):
    heater, x = np.repeat(rng.integers(0, 2, rows // 20), 20), rng.normal(0, 0.5, (rows, 3))
    for t in range(1, rows):
        x[t] += A @ x[t - 1] + [0.5 * heater[t], 0, 0]
    table = pd.DataFrame(rng.normal(x, 0.5), columns=["upper", "middle", "lower"])
    table = table.mask(rng.random(table.shape) < 0.05)
    tables.append(table.assign(heater=heater, time=0.5 * np.arange(rows), trial=trial))
pd.concat(tables).to_csv("tanks.csv", index=False, sep=";", decimal=",")

# %% [markdown]
# `read` says what it took each column for. Keep a trial aside. The command does the same fit in one line:
# `linocs fit tanks.csv --inputs heater --fdr 0.05 --out out`.

# %%
recording = read("tanks.csv", inputs=["heater"])
print(*recording.notes, sep="\n")
*train, test = recording.X
*train_inputs, test_inputs = recording.inputs
model = LinearLinocs().fit(train, inputs=train_inputs)
print(model.summary())

# %% [markdown]
# Three checks. **Does it predict a trial that it has not seen?** If R² is near zero, the data hold little
# dynamics, and the edges mean little.

# %%
print("R² on the trial kept aside:", model.score_by_horizon(test, 5, inputs=test_inputs).round(2))

# %% [markdown]
# **Which edges do the data support?** Here least squares is confident of edges that do not exist: under
# measurement noise, a channel's neighbours help to guess its true value, and that looks like an effect.

# %%
graphs = {}
for name, fit in {"Least squares": LinearLinocs(1, ridge=0), "Defaults": model}.items():
    statistics = bootstrap(fit.fit(train, inputs=train_inputs), train, inputs=train_inputs, random_state=0)
    graphs[name] = to_networkx(statistics, fdr=0.05, self_loops=False)
    print(name, [f"{j} -> {i} ({w:+.2f})" for j, i, w in graphs[name].edges(data="weight")])

# %% [markdown]
# **Would another model do better?** A second lag always gains a little, by averaging out noise. If it gains
# a lot, something slow was not recorded, and that may stand behind the edges.

# %%
deeper = LinearLinocs(lags=2).fit(train, inputs=train_inputs)
for name, fit in {"one lag": model, "two lags": deeper}.items():
    print(f"Mean R² with {name}: {fit.score_by_horizon(test, 10, inputs=test_inputs).mean():.3f}")

# %%
figure, axes = plt.subplot_mosaic([list(graphs), ["run", "run"]], figsize=(9, 7), layout="constrained")
for name, graph in graphs.items():
    plots.network(graph, ax=axes[name]).set_title(name)
plots.free_run(model, test, inputs=test_inputs, steps=400, ax=axes["run"])
figure.savefig("6_your_own_file.png", dpi=110)
