"""A random Karhunen-Loève expansion of the yearly temperature curves of 35 Canadian stations."""

from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
KLE, X = tmb.models.KarhunenLoeve, example.read("canadian_temperature.csv").iloc[:, 4:].to_numpy()
rank = KLE.rank_for_energy(X, 0.98)
posterior = tmb.sample(KLE(365, rank, ordered=True), X, **example.sampling())
chance = KLE.exceedance(posterior, 20.0, anywhere=True, coefficients="kde", seed=0)
show(
    [
        {
            "rank": rank,
            "noise": float(posterior.mean("noise")),
            "P(a day above 20 °C)": float(chance),
            "observed": (X.max(1) > 20).mean(),
            **health(posterior),
        }
    ]
)

left, right = example.panels(2)
tmb.plots.kle_bands(posterior, modes=True, ax=left).set(xlabel="day of the year", title="modes")
tmb.plots.kle_bands(posterior, ax=right).set(xlabel="day of the year", ylabel="°C", title="new stations")
example.save()
