"""Small jobs that between them call every public function, with their inputs on any devices.

Each job takes a `Placement`, and returns tensors that must be on the device of its data.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from cases import seeded

import torchffbs as tf
from torchffbs import dense, likelihoods, scores
from torchffbs.distributions import StateSpace

SHAPE = (5, 4)
N = 20
STEPS = 2
WIDTH = 12
TIGHT = 1e-9


class Placement(NamedTuple):
    """The devices of a job's data, of its locations, and of all other tensors."""

    data: torch.device | str = "cpu"
    locations: torch.device | str = "cpu"
    parameters: torch.device | str = "cpu"

    def parameter(self, value, requires_grad=False):
        return torch.from_numpy(np.array(value, float)).to(self.parameters).requires_grad_(requires_grad)

    def points(self):
        return tf.grid_locations(SHAPE, spacing=torch.from_numpy(np.array(0.2)).to(self.locations))

    def hierarchy(self):
        return tf.Hierarchy.build(self.points(), WIDTH)

    def y(self, *batch, size=N, convert=np.asarray):
        values = convert(random(*batch, STEPS, size)).astype(float)
        values[..., 0, ::3] = np.nan
        return torch.from_numpy(values).to(self.data)

    def kernel(self, variance=1.0):
        return tf.Matern(self.parameter(variance), 0.4)

    def model(self, **changes):
        terms = {
            "evolution": 0.9 * tf.advection_diffusion(SHAPE, velocity=self.parameter([0.3, -1.2]), diffusion=0.2),
            "initial_covariance": self.kernel(),
            "innovation_covariance": self.kernel(0.2),
            "noise_variance": self.parameter(0.3),
            "initial_mean": self.parameter(random(N)),
            "forcing": self.parameter(random(N) / 3),
        }
        return tf.StateSpaceModel(self.points(), **(terms | changes))


def random(*shape):
    return np.random.default_rng(0).normal(size=shape)


def reloaded(state):
    with tempfile.TemporaryDirectory() as folder:
        state.save(Path(folder, "state.pt"))
        return tf.FilterState.load(Path(folder, "state.pt"))


def gradients(total, inputs):
    """The gradients, which autograd puts beside their inputs, on the device of `total`."""
    return [gradient.to(total.device) for gradient in torch.autograd.grad(total, inputs)]


def patterns(place):
    points = place.points()
    kernel = place.kernel() * tf.SquaredExponential(1.0, place.parameter([1.0, 2.0])) + place.kernel(0.1)
    hierarchies = [
        tf.Hierarchy.from_covariance(kernel, points, WIDTH),
        tf.Hierarchy.from_levels(points, [3, 2]),
        tf.Hierarchy.low_rank(points, 4),
        tf.Hierarchy.full(points),
    ]
    results = [kernel.matrix(points)]
    for hierarchy in hierarchies:
        factor = tf.hcf(kernel, hierarchy)
        results += [factor.to_dense(), factor.to_sparse().to_dense(), factor.variance]
        results += [hierarchy.order, hierarchy.regions(0), hierarchy.pattern().to_dense()]
    return [result.to(place.data) for result in results]


def transport(place):
    mask = place.parameter(random(*SHAPE)) > -1
    velocities = place.parameter(random(2, 3, *SHAPE))
    matrices = [
        tf.advection_diffusion(SHAPE, velocity=velocities, diffusion=0.1, mask=mask),
        tf.advection_diffusion(SHAPE, velocity=0.1, diffusion=place.parameter(0.1), periodic=True, scheme="centred"),
    ]
    return [matrix.to_dense().to(place.data) for matrix in matrices]


class OwnKernel(tf.Kernel):
    """As users write one: it takes for granted that its points are beside its parameter."""

    def __init__(self, lengthscales):
        self.lengthscales = lengthscales

    def evaluate(self, a, b):
        return torch.exp(-((a - b) / self.lengthscales).norm(dim=1))


def forecast_with_own_kernel(place):
    place = Placement(data=place.data, locations=place.data, parameters=place.data)
    model = place.model(innovation_covariance=OwnKernel(place.parameter([0.3, 0.5])))
    ahead = tf.forecast(model, reloaded(tf.hvf(model, place.y()).state), 2)
    results = [ahead.mean, ahead.variance, ahead.sample(generator=seeded())]
    assert all(result.is_cpu for result in results), "results are beside the state"
    return [result.to(place.data) for result in results]


def filtering(place):
    model = place.model()
    y = place.y()
    first = tf.hvf(model, y, place.hierarchy(), keep_factors=True)
    loaded = reloaded(first.state)
    results = [first.filter_factors[0].variance, tf.hvf(model, y.float(), state=loaded).variance]
    for state in (first.state, loaded):
        ahead = tf.forecast(model, state, 2)
        results += [ahead.variance.to(y), ahead.sample(2, generator=seeded()).to(y)]
    return results


def smoothing(place):
    model = place.model(innovation_covariance=[place.kernel([0.2, 0.3]), place.kernel(0.1)])
    posterior = tf.hvs(model, place.y(2), place.hierarchy(), low_memory=True)
    simulation = tf.simulate(model, STEPS, generator=seeded())
    return [posterior.mean, posterior.estimate_variance(2, seeded()), simulation.y.to(place.data)]


def gradient(place):
    velocity = place.parameter([0.3, -1.2], requires_grad=True)
    variance = place.parameter(0.2, requires_grad=True)
    model = place.model(
        evolution=tf.advection_diffusion(SHAPE, velocity=velocity, diffusion=0.2),
        innovation_covariance=tf.Matern(variance, 0.4),
    )
    total = tf.log_likelihood(model, place.y(), place.hierarchy())
    total = total + tf.ffbs(model, place.y(), place.hierarchy(), generator=seeded()).sum()
    return gradients(total, [velocity, variance])


def exact(place, neighbours=None):
    variance = place.parameter(0.2, requires_grad=True)
    model = place.model(innovation_covariance=tf.Matern(variance, 0.4))
    posterior = tf.hvs(model, place.y(), place.hierarchy(), TIGHT, neighbours=neighbours)
    return [posterior.sample(2, generator=seeded()), *gradients(posterior.mean.sum(), variance)]


def exact_with_neighbours(place):
    return exact(place, neighbours=5)


def error_of_the_approximation(place):
    error = tf.approximation_error(
        place.model(), place.y(), place.hierarchy(), tolerance=TIGHT, num_samples=5, generator=seeded()
    )
    return [torch.as_tensor(entry).to(place.data) for entry in error]


def wider_model(place):
    outputs = 6
    covariance = tf.Coregional(place.parameter([[1.0, 0.5], [0.5, 1.0]]), place.kernel())
    model = place.model(
        fields=2,
        evolution=place.parameter(random(2 * N, 2 * N) / 20),
        initial_covariance=covariance,
        innovation_covariance=0.2 * covariance,
        initial_mean=0.0,
        forcing=0.0,
        observation=place.parameter(random(outputs, 2 * N) > 1.2).to_sparse(),
        noise_covariance=place.parameter(np.kron(np.eye(3), [[0.2, 0.1], [0.1, 0.2]])),
        covariates=place.parameter(random(outputs, 2)),
    )
    y = place.y(size=outputs)
    posterior = tf.hvs(model, y, place.hierarchy(), TIGHT)
    known = model.replace(coefficients=posterior.coefficients)
    return [
        *posterior.sample_with_coefficients(1, generator=seeded()),
        tf.log_likelihood(model, y, place.hierarchy()),
        dense.kalman_smoother(model, y).coefficient_covariance,
        tf.simulate(known, STEPS, generator=seeded()).y.to(y),
    ]


def dense_twins(place):
    model = place.model(initial_covariance=place.parameter(np.eye(N) + 0.5))
    counts = place.y(convert=lambda values: np.abs(3 * values).round())
    return [
        dense.kalman_filter(model, place.y()).log_likelihood,
        dense.kalman_smoother(model, place.y()).variance,
        dense.ffbs(model, place.y(), 2, seeded()),
        dense.laplace(model, counts, likelihoods.Poisson()).mean,
    ]


def counts(place):
    exposure = place.parameter(np.full(N, 1.5), requires_grad=True)
    y = place.y(convert=lambda values: np.abs(values).round())
    posterior = tf.laplace(place.model(), y, likelihoods.Poisson(exposure), tf.Hierarchy.full(place.points()))
    return [posterior.sample_data(1, generator=seeded()), *gradients(posterior.log_likelihood, exposure)]


def families(place):
    x = place.y().nan_to_num()
    two = place.parameter(np.full(N, 2.0))
    results = []
    for likelihood in (
        likelihoods.Binomial(two),
        likelihoods.Censored(two, lower=-two),
        likelihoods.Gamma(two),
        likelihoods.NegativeBinomial(two, exposure=two),
        likelihoods.StudentT(two, scale=two),
    ):
        y = likelihood.sample(x, seeded())
        results += [y, likelihood.log_prob(y, x)]
    return results


def dynamics(place):
    network = torch.nn.Linear(N, N, device="cpu", dtype=torch.float64)
    network.load_state_dict({"weight": torch.from_numpy(np.eye(N, k=1) / 2), "bias": torch.from_numpy(random(N))})
    network.to(place.parameters)
    model = place.model(evolution=tf.Dynamics(lambda x: network(x).tanh()))
    filtered = tf.hvf(model, place.y(), tf.Hierarchy.full(place.points()))
    loaded = reloaded(filtered.state)
    with torch.no_grad():
        results = [
            tf.hvs(model, place.y(), tf.Hierarchy.full(place.points())).mean,
            tf.forecast(model, loaded, 1).sample(generator=seeded()).to(place.data),
            tf.simulate(model, 1, generator=seeded()).x.to(place.data),
        ]
    return [*results, *gradients(filtered.log_likelihood, network.bias)]


def fitting(place):
    def build(variance, persistence, mean):
        return place.model(innovation_covariance=tf.Matern(variance, 0.4), evolution=persistence, initial_mean=mean)

    start = {"variance": tf.Positive(place.parameter(0.5)), "persistence": tf.Interval(0.5, 0, 1), "mean": tf.Real(0)}
    result = tf.fit(build, place.y(), start, gain=1e3)
    return [*result.parameters.values(), result.standard_errors()["mean"]]


def module(place):
    y = place.y()
    learnt = tf.StateSpaceModule.from_data(place.points(), y.to(place.parameters))
    learnt.raw_persistence.requires_grad_(False)
    learnt.raw_initial_variance.requires_grad_(False)
    result = tf.fit(learnt, y, gain=1.0)
    assert {parameter.device.type for parameter in learnt.parameters()} == {torch.device(place.parameters).type}
    wind = tf.advection_diffusion(SHAPE, velocity=place.parameter(0.3))
    return [result.parameters["lengthscale"], learnt.smooth(y, wind).mean, *gradients(learnt(y, wind), learnt.raw_mean)]


def sampling(place):
    with tempfile.TemporaryDirectory() as folder:
        keys = {
            "tolerance": None,
            "checkpoint": Path(folder, "chain.pt"),
            "start": {"noise_variance": place.parameter(1)},
        }
        for sweeps in (1, 2):
            chains = tf.gibbs(
                place.model(), place.y(), place.hierarchy(), num_sweeps=sweeps, generator=seeded(), **keys
            )
    return [chains.noise_variance, chains.innovation_variance]


def distribution(place):
    data = StateSpace(place.model(), STEPS, place.hierarchy())
    moments = [data.mean, data.variance, data.expand((2,)).rsample(generator=seeded())]
    return [data.log_prob(place.y()), *(moment.to(place.data) for moment in moments)]


def scoring(place):
    samples = place.y(4).nan_to_num()
    truth = place.y().to(place.parameters)
    elsewhere = samples[1].to(place.parameters)
    sd = place.parameter(np.full(N, 0.7))
    records = tf.observations_from_records([0, 1], place.parameter([3, 3]), samples[0, 0, :2], sd[:2], (STEPS, N))
    rows = tf.observations_from_matrices([place.parameter(np.eye(N))], [samples[0, 0]], [sd])
    return [
        scores.energy_score(samples, truth),
        scores.crps_ensemble(samples, truth),
        scores.crps_gaussian(elsewhere, sd, place.y()),
        scores.rmse(elsewhere, place.y()),
        scores.coverage(elsewhere, sd, place.y()),
        records.noise_variance,
        rows.y,
    ]


JOBS = [
    *(patterns, transport, filtering, smoothing, gradient, exact, exact_with_neighbours, error_of_the_approximation),
    *(wider_model, dense_twins, counts, families, dynamics, fitting, module, sampling, distribution, scoring),
    forecast_with_own_kernel,
]
