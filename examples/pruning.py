"""Pruning a small torch network on scikit-learn's digits. Autograd gives the gradient."""

import torch
from sklearn.datasets import load_digits

import gpudca

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, rows = images.float() / 16, torch.randperm(len(labels))
train, test = rows[:1200], rows[1200:]
model = torch.nn.Sequential(torch.nn.Linear(64, 24), torch.nn.Tanh(), torch.nn.Linear(24, 10))
shapes = {name: parameter.shape for name, parameter in model.named_parameters()}


def scores(x, rows):
    parts = x.split([shape.numel() for shape in shapes.values()])
    parameters = {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    return torch.func.functional_call(model, parameters, images[rows])


def loss(x):
    return torch.nn.functional.cross_entropy(scores(x, train), labels[train])


x, found = torch.nn.utils.parameters_to_vector(model.parameters()), {}
for penalty in gpudca.L1(2e-3), gpudca.LogSum(1e-3, eps=0.2):  # the second starts from the first
    x = gpudca.minimize(loss, x, penalty, ridge=1e-3, tol=0.1).x
    accuracy = (scores(x, test).argmax(1) == labels[test]).float().mean().item()
    found[type(penalty).__name__] = kept, _ = int(x.count_nonzero()), accuracy
    print(f"{penalty}: {kept} of {len(x)} weights, test accuracy {accuracy:.1%}")
