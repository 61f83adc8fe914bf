"""Right values from first principles: the paper's algorithms row by row, and the joint Gaussian."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.stats
from scipy.spatial.distance import cdist


@dataclass
class Arrays:
    """A model as plain dense arrays, with one entry a step."""

    locations: np.ndarray
    evolutions: list
    initial: np.ndarray
    innovations: list
    noise: np.ndarray
    mean: np.ndarray
    forcing: np.ndarray
    y: np.ndarray


def matern(locations, variance, lengthscale, smoothness=0.5):
    r = cdist(locations / lengthscale, locations / lengthscale) * np.sqrt(2 * smoothness)
    return variance * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[smoothness] * np.exp(-r)


def literal_hcf(pattern, a):
    """Algorithm 4."""
    factor = np.zeros_like(a)
    for i in range(len(a)):
        for j in np.flatnonzero(pattern[i, :i]):
            factor[i, j] = (a[i, j] - factor[i, :j] @ factor[j, :j]) / factor[j, j]
        factor[i, i] = np.sqrt(a[i, i] - factor[i, :i] @ factor[i, :i])
    return factor


def literal_smoother(model, order, pattern):
    """Algorithms 5 and 6 with Claim 1. Means and variances are in the user's order, factors in `order`."""
    square, identity = np.ix_(order, order), np.eye(len(order))
    mean, factor = model.mean[order], literal_hcf(pattern, model.initial[square])
    forecasts, updates, log_likelihood = [], [], 0.0
    for t, y in enumerate(model.y[:, order]):
        e, seen = model.evolutions[t][square], ~np.isnan(y)
        mean = e @ mean + model.forcing[t, order]
        moved = e @ factor
        factor = literal_hcf(pattern, moved @ moved.T + model.innovations[t][square])
        forecasts.append((mean, factor))
        noise = model.noise[t, order]
        if seen.any():
            root = np.linalg.cholesky(factor[seen] @ factor[seen].T + np.diag(noise[seen]))
            covariance = scipy.stats.Covariance.from_cholesky(root)
            log_likelihood += scipy.stats.multivariate_normal.logpdf(y[seen], mean[seen], covariance)
        inverse = scipy.linalg.solve_triangular(factor, identity, lower=True)
        upper = np.linalg.cholesky((inverse.T @ inverse + np.diag(seen / noise))[::-1, ::-1])[::-1, ::-1]
        factor = scipy.linalg.solve_triangular(upper, identity).T
        mean = mean + factor @ (factor.T @ (np.where(seen, y - mean, 0) / noise))
        updates.append((mean, factor))
    smoothed = [mean]
    for t in reversed(range(len(updates) - 1)):
        (mean, factor), (ahead, ahead_factor) = updates[t], forecasts[t + 1]
        pull = scipy.linalg.cho_solve((ahead_factor, True), smoothed[0] - ahead)
        smoothed.insert(0, mean + factor @ (factor.T @ (model.evolutions[t + 1][square].T @ pull)))
    back = np.argsort(order)
    return {
        "filter_mean": np.stack([mean for mean, _ in updates])[:, back],
        "filter_variance": np.stack([(factor**2).sum(1) for _, factor in updates])[:, back],
        "smoother_mean": np.stack(smoothed)[:, back],
        "log_likelihood": log_likelihood,
        "forecast_factors": [factor for _, factor in forecasts],
        "filter_factors": [factor for _, factor in updates],
    }


def joint_prior(model):
    """The mean and covariance of x_1 to x_T as one vector."""
    steps, n = model.y.shape
    mean, response = model.mean, np.eye(n, n * (steps + 1))
    means, responses = [], []
    for t in range(steps):
        mean = model.evolutions[t] @ mean + model.forcing[t]
        response = model.evolutions[t] @ response + np.eye(n, n * (steps + 1), n * (t + 1))
        means.append(mean)
        responses.append(response)
    response = np.vstack(responses)
    return np.concatenate(means), response @ scipy.linalg.block_diag(model.initial, *model.innovations) @ response.T


def joint_posterior(model, upto=None):
    """The path's mean and covariance given the first `upto` steps, and the log-likelihood of those."""
    mean, covariance = joint_prior(model)
    y = model.y.copy()
    y[len(y) if upto is None else upto :] = np.nan
    seen = ~np.isnan(y.ravel())
    if not seen.any():
        return mean, covariance, 0.0
    of_data = covariance[np.ix_(seen, seen)] + np.diag(model.noise.ravel()[seen])
    gain, error = np.linalg.solve(of_data, covariance[seen]).T, y.ravel()[seen] - mean[seen]
    log_likelihood = -(error @ np.linalg.solve(of_data, error) + np.linalg.slogdet(2 * np.pi * of_data)[1]) / 2
    return mean + gain @ error, covariance - gain @ covariance[seen], log_likelihood


def assert_gaussian(draws, mean, covariance):
    """Whitened draws must have the moments of white noise. The false-alarm rate is about 1e-4."""
    draws = np.asarray(draws).reshape(len(draws), -1)
    count, size = draws.shape
    white = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), (draws - mean).T, lower=True)
    excess = (white @ white.T / count - np.eye(size)) / np.sqrt(1 + np.eye(size))
    z = np.sqrt(count) * np.concatenate([white.mean(1), excess[np.tril_indices(size)]])
    assert np.abs(z).max() < scipy.stats.norm.isf(2e-5 / len(z))
    assert abs((z**2).sum() - len(z)) < 4.5 * np.sqrt(2 * len(z))
