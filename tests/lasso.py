"""A regression whose exact zeros are known."""

import torch
from sklearn.linear_model import Lasso


def regression(outputs=(), rows=200, features=50):
    inputs, weights = torch.randn(rows, features).double(), torch.zeros(features, *outputs).double()
    weights[:5] = 0.5 + torch.rand(5, *outputs)
    return inputs, inputs @ weights + 0.3 * torch.randn(rows, *outputs)


def exact_lasso(inputs, targets, strength, kind=Lasso):
    model = kind(strength, fit_intercept=False, tol=1e-13, max_iter=10**5)
    return torch.tensor(model.fit(inputs.numpy(), targets.numpy()).coef_.T)


def squared_error(inputs, targets, weights):
    return 0.5 * (inputs @ weights - targets).square().sum() / len(inputs)


def found_and_lost(x, exact):
    return (x[exact == 0] == 0).double().mean(), (x[exact != 0] == 0).double().mean()
