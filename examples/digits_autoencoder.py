"""An autoencoder whose code has a PPCA density: the head is trained with the network, then sampled."""

import torch
from common import Example, health, show
from sklearn.datasets import load_digits
from torch import nn

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
x, x_test = torch.tensor(images / 16, dtype=torch.float32).split(1400)
encoder = nn.Sequential(nn.Linear(64, 96), nn.GELU(), nn.Linear(96, 12))
decoder = nn.Sequential(nn.Linear(12, 96), nn.GELU(), nn.Linear(96, 64), nn.Sigmoid())
head = tmb.models.PPCA(n_features=12, rank=4)
optimizer = tmb.keep_on_manifold(
    torch.optim.Adam(nn.ModuleList([encoder, decoder, head]).parameters(), 0.005)
)

for rows in torch.randint(len(x), (example.size(2500, 5), 128)):
    # Noise of a fixed size keeps the encoder from shrinking its code to please the head.
    code = encoder(x[rows]) + 0.1 * torch.randn(128, 12)
    loss = (
        (decoder(code) - x[rows]).square().sum(1).mean() / 0.02
        - head.log_likelihood(code).mean()
        - head.log_prior() / len(x)
    )
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

with torch.no_grad():
    codes = encoder(x_test)
    posterior = tmb.sample(head, encoder(x), **example.sampling())
    invented = decoder(posterior.thinned(16).predictive(1, seed=0).flatten(0, 2)[:16])
    show(
        [{"held-out RMS error": float((decoder(codes) - x_test).square().mean().sqrt())} | health(posterior)]
    )
    digits = torch.cat([x_test[:8], decoder(codes[:8]), invented]).view(-1, 8, 8, 8)
    grid = nn.functional.pad(digits, (0, 0, 1, 1)).transpose(1, 2).reshape(-1, 64)

left, right = example.panels(2, width=5, height=4)
left.imshow(grid, cmap="gray_r")
left.set(title="held out; rebuilt; two rows drawn from the head", xticks=[], yticks=[])
tmb.plots.biplot(posterior, codes, labels=labels[1400:], arrows=0, ax=right).set_title("held-out scores")
example.save()
