"""Learn a dictionary by gradient descent, with the sparse codes as a layer of torch.

Each made-up signal mixes three of 24 hidden atoms.
"""

import torch

import gpudca

torch.manual_seed(0)
atoms = torch.nn.functional.normalize(torch.randn(16, 24), dim=0)
signals = atoms @ (torch.randn(24, 600) * (torch.rand(24, 600).argsort(0) < 3))

free = torch.randn(16, 24, requires_grad=True)
optimiser, losses = torch.optim.Adam([free], lr=0.2), []
for _ in range(80):
    dictionary = torch.nn.functional.normalize(free, dim=0)
    codes = gpudca.autograd.solve(dictionary, signals, gpudca.L1(0.1))
    loss = (dictionary @ codes.T - signals).square().sum(0).mean() + 0.3 * codes.abs().sum(1).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

matches = (atoms.T @ dictionary.detach()).abs().amax(1)
print(f"loss {losses[0]:.3f} → {losses[-1]:.3f}; {(matches > 0.95).sum()} of 24 atoms are found")
