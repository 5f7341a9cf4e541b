"""Hierarchical CCA of liver genes and lipids in 40 mice, with genotype as the group."""

from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
mice = example.read("nutrimouse.csv")
genes, lipids = mice.filter(like="gene_"), mice.filter(like="lipid_")
# Twenty mice a group cannot place 120 genes, so the 15 most variable are kept.
genes, lipids = (
    (view - view.mean()) / view.std() for view in (genes[genes.var().nlargest(15).index], lipids)
)
# With private components too, these few rows leave several modes.
model = tmb.models.CCA([15, 21], rank=1, n_groups=2)
posterior = tmb.sample(model, genes, lipids, mice["genotype"], **example.sampling(chains=16))
genotypes, (lower, upper) = posterior.module.classes, posterior.interval("correlations").flatten(1)
show(
    {
        "genotype": genotypes,
        "correlation": posterior.mean("correlations").flatten(),
        "5%": lower,
        "95%": upper,
    }
    | health(posterior)
)

for group, ax in enumerate(example.panels(2, height=4.6, sharex=True)):
    labels = posterior.info | {"axes": {"loadings": ("feature_1", "component")}}
    lipid_loadings = tmb.Posterior({"loadings": posterior["loadings_1"][:, :, group]}, info=labels)
    tmb.plots.loadings(lipid_loadings, ax=ax).set_title(f"shared lipid direction: {genotypes[group]}")
example.save()
