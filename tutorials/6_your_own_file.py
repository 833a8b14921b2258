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

# %% [markdown]
# ```text
# tanks.csv: column 'trial' labels 4 trials, and is not a channel.
# tanks.csv: column 'time' is the time axis, not a channel.
# ```
#
# Three checks. **Does it predict a trial that it has not seen?** If R² is near zero, the data hold little
# dynamics, and the edges mean little.

# %%
print("R² on the trial kept aside:", model.score_by_horizon(test, 5, inputs=test_inputs).round(2))

# %% [markdown]
# ```text
# R² on the trial kept aside: [0.77 0.71 0.68 0.65 0.63]
# ```
#
# **Which edges do the data support?** `bootstrap` gives error bars for a fitted model. Compare the default
# fit with least squares, which is `horizon=1, ridge=0`.

# %%
graphs = {}
for name, fit in {"Least squares": LinearLinocs(1, ridge=0), "Defaults": model}.items():
    statistics = bootstrap(fit.fit(train, inputs=train_inputs), train, inputs=train_inputs, random_state=0)
    graphs[name] = to_networkx(statistics, fdr=0.05, self_loops=False)
    print(f"{name}:", ", ".join(f"{source} -> {target}" for source, target in graphs[name].edges))

# %% [markdown]
# ```text
# Least squares: upper -> middle, middle -> upper, middle -> lower, lower -> middle
# Defaults: upper -> middle, middle -> lower
# ```
#
# **Would another model do better?** If a second [lag](../docs/glossary.md#lag) gains
# a lot, something slow was not recorded, and that may stand behind the edges.

# %%
deeper = LinearLinocs(lags=2).fit(train, inputs=train_inputs)
for name, fit in {"one lag": model, "two lags": deeper}.items():
    print(f"Mean R² with {name}: {fit.score_by_horizon(test, 10, inputs=test_inputs).mean():.2f}")

# %% [markdown]
# ```text
# Mean R² with one lag: 0.63
# Mean R² with two lags: 0.63
# ```
#
# It gains nothing, so one lag will do. The lower panel drives the model with the heater alone.

# %%
figure, axes = plt.subplot_mosaic([list(graphs), ["run", "run"]], figsize=(9, 7), layout="constrained")
for name, graph in graphs.items():
    plots.network(graph, ax=axes[name]).set_title(name)
plots.free_run(model, test, inputs=test_inputs, steps=400, ax=axes["run"])
figure.savefig("6_your_own_file.png", dpi=85)

# %% [markdown]
# ## What this shows
#
# Heat flows one way, yet least squares is sure of two edges that run upstream. Under measurement noise, a
# tank downstream helps to guess the true value of the one above it, and that looks like an effect. **Error
# bars guard against chance, not against the wrong model:** more rows would only make those edges more
# significant. The default fit allows for the noise, and they vanish.
