"""Contacts between the classes of a primary school, in 20-minute steps: do the hidden states follow the day?"""

import numpy as np
import pandas as pd
from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
edges, (group, classes) = (
    example.read("school_edges_20min.csv"),
    pd.factorize(example.read("school_nodes.csv")["class"]),
)
steps = edges.groupby("snapshot")[["day", "start_minute"]].first()
# Count the pairs of people who met; the lengths of contacts are far more dispersed than a Poisson.
counts = np.zeros((len(steps), len(classes), len(classes)))
np.add.at(counts, (edges["snapshot"], group[edges["i"]], group[edges["j"]]), 1)
counts = counts + counts.transpose(0, 2, 1)
# Contact within a class never stops, and no rank-2 matrix can hold eleven such diagonal entries.
counts[:, np.eye(len(classes), dtype=bool)] = np.nan

model = tmb.models.SubspaceHMM(len(classes), rank=2, n_states=3, emission="network")
posterior = tmb.sample(model, counts, steps["day"], **example.sampling(chains=8, draws=400))
chances = posterior.thinned(200).expect(lambda m: m.state_probabilities(counts, steps["day"]))
hours = steps["start_minute"].to_numpy() / 60
period = np.select([(hours >= 12) & (hours < 14), hours < 12], ["12:00-14:00", "morning"], "afternoon")
print(pd.crosstab(period, chances.argmax(1).numpy(), rownames=["period"], colnames=["state"]))
show([health(posterior)])

for day, ax in zip((1, 2), example.panels(1, rows=2, height=1.9, width=8), strict=True):
    today = (steps["day"] == day).to_numpy(copy=True)
    tmb.plots.state_timeline(chances[today], times=hours[today], ax=ax).set(title=f"day {day}", xlabel="hour")
example.save()
