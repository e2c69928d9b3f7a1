"""The paper's loop and its optimality conditions in plain NumPy, with none of our code."""

import numpy as np


def admm_lasso(S, alpha, weights=None):
    p = len(S)
    sd = np.sqrt(np.diag(S))
    units = np.outer(sd, sd)
    limit = alpha * (1 - np.eye(p) if weights is None else weights) / units
    sparse, dual = np.eye(p), np.zeros((p, p))
    for _ in range(100_000):
        values, vectors = np.linalg.eigh(sparse - dual - S / units)
        smooth = (vectors * (values + np.sqrt(values**2 + 4)) / 2) @ vectors.T
        before = sparse
        sparse = np.sign(smooth + dual) * np.maximum(np.abs(smooth + dual) - limit, 0)
        dual += smooth - sparse
        if max(np.abs(smooth - sparse).max(), np.abs(sparse - before).max()) < 1e-10:
            return sparse / units
    raise AssertionError("ADMM did not converge")


def distances(X, location, precision):
    centred = X - location
    return np.einsum("ij,ij->i", centred @ precision, centred)


def gamma_weights(X, location, precision, gamma):
    logs = -gamma / 2 * distances(X, location, precision)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def moments(X, weights):
    mean = weights @ X
    centred = X - mean
    return mean, (centred.T * weights) @ centred


def diagonal_fit(X, gamma, tol=1e-10):
    location = np.median(X, axis=0)
    variance = (1.4826 * np.median(np.abs(X - location), axis=0)) ** 2
    while True:
        logs = -gamma / 2 * ((X - location) ** 2 @ (1 / variance))
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        location, before = weights @ X, variance
        variance = (1 + gamma) * (weights @ (X - location) ** 2)
        if np.abs(variance / before - 1).max() < tol:
            return location, np.diag(1 / variance)


def alpha_max(X, gamma, start=None):
    _, S = moments(X, gamma_weights(X, *(start or diagonal_fit(X, gamma)), gamma))
    return np.abs(S - np.diag(np.diag(S))).max()


def gamma_lasso(X, alpha, gamma, weights=None, start=None, lasso=admm_lasso, tol=1e-9):
    location, precision = start or diagonal_fit(X, gamma)
    before = None
    while True:
        mean, S = moments(X, gamma_weights(X, location, precision, gamma))
        if before is not None:
            sd = np.sqrt(np.diag(S))
            if np.abs((S - before) / np.outer(sd, sd)).max() < tol:
                return location, precision
        location, precision, before = mean, lasso(S, alpha, weights) / (1 + gamma), S


def residual(X, model, weights=None):
    """The largest unit-free violation of the method's optimality conditions, on all rows."""
    scale, p = model.scale.values, model.sizes["feature"]
    X, location = np.asarray(X, float) / scale, model.location.values / scale
    precision = model.precision.values * np.outer(scale, scale)
    alpha, method, kappa = float(model.alpha), model.attrs["method"], 1.0
    d2 = distances(X, location, precision)
    if method == "t":
        w = (model.attrs["nu"] + p) / (model.attrs["nu"] + d2)
    elif method == "density-power":
        beta, logdet = model.attrs["beta"], np.linalg.slogdet(precision)[1]
        w = np.exp(beta / 2 * (logdet - p * np.log(2 * np.pi) - d2))
        c = (1 + beta) ** (-1 - p / 2) * (2 * np.pi) ** (-p * beta / 2)
        alpha, kappa = alpha / w.mean(), 1 - c * beta / w.mean() * np.exp(beta / 2 * logdet)
    else:
        gamma = float(model.gamma)
        w, kappa = np.exp(-gamma / 2 * (d2 - d2.min())), 1 / (1 + gamma)
    mean, S = moments(X, w / w.sum())
    if weights is None:
        weights = model.penalty_weights.values if "penalty_weights" in model else 1 - np.eye(p)
    assert not precision[np.isinf(weights)].any()
    limit = np.where(np.isinf(weights), 1e300, alpha * np.nan_to_num(weights, posinf=0))
    gap = S - kappa * np.linalg.inv(precision)
    excess = np.where(precision == 0, np.abs(gap) - limit, np.abs(gap + limit * np.sign(precision)))
    sd = np.sqrt(np.diag(S))
    with np.errstate(over="ignore"):
        return max((excess / np.outer(sd, sd)).max(), np.abs((mean - location) / sd).max())


def edges(model):
    return np.triu(np.asarray(model.precision) != 0, 1)


def f1(model, truth):
    found, true = edges(model), edges(truth)
    return 2 * (found & true).sum() / (found.sum() + true.sum())
