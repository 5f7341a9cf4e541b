"""Bayesian PCA of the wine table that ships with scikit-learn: 178 wines, 13 measurements."""

from common import Example
from sklearn.datasets import load_wine

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
wine = load_wine(as_frame=True)
X = (wine.data - wine.data.mean()) / wine.data.std()
X = X.rename(columns={"od280/od315_of_diluted_wines": "od280/od315"})

posterior = tmb.sample(tmb.models.PPCA(n_features=13, rank=3), X, seed=0)
print(posterior.summary("scales", "noise", "explained_variance"))

left, middle, right = example.panels(3, height=4.4, width=4.4, width_ratios=[2, 3.2, 4])
tmb.plots.scree(posterior, ax=left).set_title("How strong is each component?")
tmb.plots.loadings(posterior, ax=middle).set_title("What is it made of?")
tmb.plots.biplot(posterior, X, labels="cultivar " + (wine.target + 1).astype(str), arrows=4, ax=right)
right.set_title("Where does each wine lie?")
example.save()

tmb.report(posterior, X, rotation="varimax").save(page := example.out / "quickstart.html")
print(f"Saved {page}")
