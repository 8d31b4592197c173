"""One catalogue of seeded problems, each hard in its own way."""

from dataclasses import dataclass, replace

import numpy as np

from tests.oracles import centred_factor, least_variance, random_returns


@dataclass(frozen=True)
class Case:
    factor: np.ndarray
    mean: np.ndarray
    target: float | None = None
    lower: float | np.ndarray = 0.0
    upper: float | np.ndarray = 1.0

    def arguments(self):
        return {"target_mean": self.target, "min_weight": self.lower, "max_weight": self.upper}

    def optimum(self):
        return least_variance(self.factor, self.mean, self.target, self.lower, self.upper)[1]


def plain(seed, periods=200, assets=40):
    factor, mean = centred_factor(random_returns(seed, periods, assets))
    return Case(factor, mean, float(np.quantile(mean, 0.8)))


def scaled(seed, by):
    case = plain(seed)
    return Case(case.factor * by, case.mean * by, case.target * by)


def twins(seed):
    case = plain(seed, assets=20)
    return Case(np.tile(case.factor, (2, 1)), np.tile(case.mean, 2), case.target)


def at_largest_mean(seed):
    case = plain(seed)
    return replace(case, target=case.mean.max())


def tied_at_largest_mean(seed):
    case = plain(seed)
    mean = np.minimum(case.mean, np.sort(case.mean)[-4])
    return replace(case, mean=mean, target=mean.max())


def tied_means(seed):
    case = plain(seed)
    mean = np.round(case.mean, 3)
    return Case(case.factor, mean, 0.9 * np.sort(mean)[-20:].mean(), upper=0.05)


def wide_variances(seed):
    case = plain(seed)
    scales = 10 ** np.random.default_rng(seed).uniform(-1, 3, len(case.mean))
    return replace(case, factor=case.factor * scales[:, None])


def ragged_bounds(seed):
    draws = np.random.default_rng(seed)
    lower = draws.uniform(-0.05, 0.02, 40)
    upper = np.where(draws.random(40) < 0.2, lower, lower + draws.uniform(0.05, 0.3, 40))
    case = plain(seed)
    return replace(case, lower=lower, upper=upper, target=float(np.median(case.mean)))


def perfect_hedge(seed):
    case = plain(seed)
    factor = case.factor.copy()
    factor[1] = -2 * factor[0]
    return Case(factor, case.mean)


CATALOGUE = {
    "plain": plain,
    "no target": lambda seed: replace(plain(seed), target=None),
    "slack target": lambda seed: replace(plain(seed), target=float(plain(seed).mean.min()) + 1e-6),
    "more assets than periods": lambda seed: plain(seed, periods=60, assets=90),
    "twins": twins,
    "equal means": lambda seed: replace(plain(seed), mean=np.full(40, 1e-4), target=1e-4),
    "target at the largest mean": at_largest_mean,
    "tied at the largest mean": tied_at_largest_mean,
    "tied means": tied_means,
    "one asset": lambda seed: plain(seed, assets=1),
    "long-short": lambda seed: replace(plain(seed), lower=-0.1, upper=0.15),
    "capped": lambda seed: replace(plain(seed), target=None, upper=0.04),
    "ragged bounds": ragged_bounds,
    "wide variances": wide_variances,
    "scaled down": lambda seed: scaled(seed, 1e-4),
    "scaled up": lambda seed: scaled(seed, 100),
}
