"""St. Thomas et al., 5.3, on a stand-in corpus: orthogonal topics of NSF abstracts, beside LDA."""

import time

import numpy as np
from common import Example, health, show
from scipy.sparse import csr_matrix
from sklearn.decomposition import LatentDirichletAllocation
from sklearn.metrics import normalized_mutual_info_score

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
cells, vocabulary = example.read("nsf_counts.csv.gz"), example.read("nsf_vocab.csv")["term"].tolist()
rows = slice(None, None, example.size(1, 40))
counts, directorates = (
    csr_matrix((cells["count"], (cells["doc"], cells["word"])))[rows],
    example.read("nsf_docs.csv")["directorate"][rows],
)


def coherence(topics):
    """The mean normalised pointwise mutual information of pairs among each topic's ten strongest words."""
    scores = []
    for words in np.argsort(-topics)[:, :10]:
        present = (counts[:, words] > 0).toarray().astype(float)
        joint = present.T @ present / len(present) + 1e-12
        scores.append(
            (np.log(joint / np.outer(joint.diagonal(), joint.diagonal())) / -np.log(joint))[
                np.triu_indices(10, 1)
            ].mean()
        )
    return np.mean(scores)


topics, runs = example.size(30, 4), []
for seed in range(example.size(3, 1)):
    began = time.perf_counter()
    posterior = tmb.sample(
        tmb.models.SphericalTopicModel(3000, topics), counts, **example.sampling() | {"seed": seed}
    )
    between = time.perf_counter()
    lda = LatentDirichletAllocation(topics, max_iter=example.size(30, 1), random_state=seed).fit(counts)
    seconds = between - began, time.perf_counter() - between
    fits = {
        "spherical": (posterior.mean("topics").T.numpy(), posterior.expect(lambda m: m(counts)).numpy()),
        "LDA": (lda.components_, lda.transform(counts)),
    }
    for (name, (words, shares)), taken in zip(fits.items(), seconds, strict=True):
        agreement = normalized_mutual_info_score(directorates, shares.argmax(1))
        runs.append(
            {"model": name, "seed": seed, "seconds": taken, "NPMI": coherence(words), "NMI": agreement}
        )
print(show(runs).drop(columns="seed").groupby("model").mean().round(3))
stability = tmb.models.SphericalTopicModel.stability(posterior)
counted = {
    "topics": posterior["n_topics"].median(),
    "above 0.9": (stability > 0.9).sum(),
    "below 0.7": (stability < 0.7).sum(),
}
show([{name: int(count) for name, count in counted.items()} | health(posterior)])
tmb.plots.topic_words(posterior, vocabulary, topics=15, ax=example.panels(1, width=9, height=4.6))
example.save()
