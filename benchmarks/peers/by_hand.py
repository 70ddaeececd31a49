"""Filters that a peer's user derives by hand: fully adapted, or with a Kalman filter in each particle.

Each is written as a bootstrap filter whose last coordinate is the step's log-weight, so that every peer can run it.
"""

import math
from typing import Any

import numpy as np

from benchmarks.peers.equations import EQUATIONS, Draws, Equations, State


class Weighing(Equations):
    """``move`` looks at the observation of its step."""

    def __init__(self, xp: Any, special: Any) -> None:
        super().__init__(xp, special)
        self.rows = self.series()

    @classmethod
    def series(cls) -> np.ndarray:
        """Observations drawn from the model, exact in float32."""
        raise NotImplementedError

    def y(self, t: Any) -> Any:
        return self.xp.asarray(self.rows)[self.xp.asarray(t + 0.5).astype(int) - 1]

    def log_normal(self, gap: Any, variance: Any) -> Any:
        return -(gap * gap / variance + self.xp.log(2 * math.pi * variance)) / 2

    def log_density(self, p: Any, x: State, y: Any) -> Any:
        return x[-1]


class Volatility(Weighing):
    """The bootstrap filter: a proposal gains less here than it costs."""

    size, steps = 2, 500
    params = {"mu": -1.0, "rho": 0.95, "sigma": 0.25}

    @classmethod
    def series(cls) -> np.ndarray:
        (mu, rho, sigma), noise = cls.params.values(), np.random.default_rng(0).normal(size=(2, cls.steps + 1))
        states = [sigma / math.sqrt(1 - rho**2) * noise[0, 0]]
        for shock in noise[0, 1:]:
            states.append(rho * states[-1] + sigma * shock)
        return (np.exp((mu + np.array(states)) / 2) * noise[1])[1:, None].astype(np.float32)

    def initial(self, p: Any, draws: Draws) -> State:
        x = p["mu"] + p["sigma"] / (1 - p["rho"] ** 2) ** 0.5 * draws.normal(1)[0]
        return x, 0 * x

    def move(self, p: Any, x: State, t: Any, draws: Draws) -> State:
        new = p["mu"] + p["rho"] * (x[0] - p["mu"]) + p["sigma"] * draws.normal(1)[0]
        return new, -(self.y(t)[0] ** 2 * self.xp.exp(-new) + new + math.log(2 * math.pi)) / 2


class Sharp(Weighing):
    """x' = a x + N(0, q) from N(0, 1), and y = x + N(0, r), fully adapted. x_0 is integrated out."""

    size, steps = 2, 500
    params = {"a": 1.0, "q": 1.0, "r": 1e-4}

    @classmethod
    def series(cls) -> np.ndarray:
        (a, q, r), generator = cls.params.values(), np.random.default_rng(0)
        states = [generator.normal(size=cls.size - 1)]
        for _ in range(cls.steps):
            states.append(generator.normal(a * states[-1], q**0.5))
        return generator.normal(states[1:], r**0.5).astype(np.float32)

    def initial(self, p: Any, draws: Draws) -> State:
        return (0 * draws.normal(1)[0],) * self.size

    def move(self, p: Any, x: State, t: Any, draws: Draws) -> State:
        y, noise, variance = self.y(t), draws.normal(self.size - 1), p["q"] + (t < 1.5) * p["a"] ** 2
        gain, gaps = variance / (variance + p["r"]), [y[at] - p["a"] * x[at] for at in range(self.size - 1)]
        new = [y[at] - (1 - gain) * gap + (gain * p["r"]) ** 0.5 * noise[at] for at, gap in enumerate(gaps)]
        coming = self.y(self.xp.minimum(t + 1, self.steps))
        ahead = sum(self.log_normal(coming[at] - p["a"] * value, p["q"] + p["r"]) for at, value in enumerate(new))
        first = sum(self.log_normal(y[at], variance + p["r"]) for at in range(len(new)))
        return *new, (t < 1.5) * first + (t < self.steps - 0.5) * ahead  # each step weighs by the next observation


class Ten(Sharp):
    size, steps = 11, 50
    params = {"a": 0.9, "q": 0.5, "r": 1.0}


class Switching(Weighing):
    """An autoregression whose gain and noise switch. The state is the regime, and Kalman's mean and variance."""

    size, steps = 4, 500
    params = {"calm_gain": 0.95, "wild_gain": 0.5, "calm_noise": 0.3, "wild_noise": 2.0, "sigma_y": 0.3}
    switch, normal_quantile = 0.05, -1.6448536

    @classmethod
    def series(cls) -> np.ndarray:
        p, generator = cls.params, np.random.default_rng(0)
        wild, levels = generator.random() < 0.5, [generator.normal()]
        for _ in range(cls.steps):
            wild ^= generator.random() < cls.switch
            regime = "wild" if wild else "calm"
            levels.append(generator.normal(p[f"{regime}_gain"] * levels[-1], p[f"{regime}_noise"]))
        return generator.normal(levels[1:], p["sigma_y"])[:, None].astype(np.float32)

    def initial(self, p: Any, draws: Draws) -> State:
        wild = 1.0 * (draws.normal(1)[0] > 0)
        return wild, 0 * wild, 0 * wild + 1, 0 * wild

    def move(self, p: Any, x: State, t: Any, draws: Draws) -> State:
        wild = self.xp.where(draws.normal(1)[0] < self.normal_quantile, 1 - x[0], x[0])
        gain, noise = (self.xp.where(wild > 0, p[f"wild_{name}"], p[f"calm_{name}"]) for name in ("gain", "noise"))
        mean, variance = gain * x[1], gain * gain * x[2] + noise * noise
        gap, spread = self.y(t)[0] - mean, variance + p["sigma_y"] ** 2
        return wild, mean + variance / spread * gap, variance * p["sigma_y"] ** 2 / spread, self.log_normal(gap, spread)


class Counts(Weighing):
    """Poisson counts around log-rates that follow x' = c + a x + b (left + right) + N(0, q) on a ring, from N(2, 0.25).

    Each count is replaced by a normal observation of its log-rate, from Laplace's approximation. The filter is fully
    adapted to those, x_0 included, and the weights correct for them.
    """

    size, steps = 2, 2000
    params = {"c": 0.1, "a": 0.95, "b": 0.0, "q": 0.04}
    first_mean, first_variance = 2.0, 0.25

    def __init__(self, xp: Any, special: Any) -> None:
        super().__init__(xp, special)
        counts = self.rows.astype(float)
        modes = np.log(counts + 0.5)
        for _ in range(20):  # Newton's method, with the first law as a prior
            slope = counts - np.exp(modes) - (modes - self.first_mean) / self.first_variance
            modes += slope / (np.exp(modes) + 1 / self.first_variance)
        variances, log_factorials = np.exp(-modes), np.vectorize(math.lgamma)(counts + 1)
        stand_ins = modes + counts * variances - 1
        self.table = np.stack([counts, log_factorials, stand_ins, variances], axis=-1)

        motion, own = self.motion(), np.eye(self.size - 1)
        spread = self.first_variance * motion @ motion.T + np.diag(self.params["q"] + variances[0])
        gap = stand_ins[0] - self.params["c"] - self.first_mean * motion.sum(1)
        gain = self.first_variance * np.linalg.solve(spread, motion).T
        self.centre = self.first_mean + gain @ gap
        self.root = np.linalg.cholesky(self.first_variance * (own - gain @ motion))
        self.first_term = -float(gap @ np.linalg.solve(spread, gap) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2

    @classmethod
    def motion(cls) -> np.ndarray:
        own = np.eye(cls.size - 1)
        return cls.params["a"] * own + cls.params["b"] * (np.roll(own, 1, 0) + np.roll(own, -1, 0))

    @classmethod
    def series(cls) -> np.ndarray:
        generator, motion = np.random.default_rng(0), cls.motion()
        states = [generator.normal(cls.first_mean, cls.first_variance**0.5, cls.size - 1)]
        for _ in range(cls.steps):
            states.append(generator.normal(cls.params["c"] + motion @ states[-1], cls.params["q"] ** 0.5))
        return generator.poisson(np.exp(states[1:])).astype(np.float32)

    def initial(self, p: Any, draws: Draws) -> State:
        offsets = self.xp.tensordot(self.xp.asarray(self.root), draws.normal(self.size - 1), 1)
        return *(float(centre) + offsets[at] for at, centre in enumerate(self.centre)), 0 * offsets[0]

    def _means(self, p: Any, x: Any) -> list[Any]:
        if len(x) == 1:
            return [p["c"] + p["a"] * x[0]]
        return [p["c"] + p["a"] * x[at] + p["b"] * (x[at - 1] + x[(at + 1) % len(x)]) for at in range(len(x))]

    def move(self, p: Any, x: State, t: Any, draws: Draws) -> State:
        table, place = self.xp.asarray(self.table), self.xp.asarray(t + 0.5).astype(int)
        noise = draws.normal(self.size - 1)
        new, log_weight = [], (t < 1.5) * self.first_term
        for at, mean in enumerate(self._means(p, x[: self.size - 1])):
            count, log_factorial, stand_in, variance = table[place - 1, at]
            gain = p["q"] / (p["q"] + variance)
            new.append(mean + gain * (stand_in - mean) + (gain * variance) ** 0.5 * noise[at])
            exact = count * new[-1] - self.xp.exp(new[-1]) - log_factorial
            log_weight = log_weight + exact - self.log_normal(stand_in - new[-1], variance)
        coming = table[self.xp.minimum(place, self.steps - 1)]
        means = enumerate(self._means(p, new))
        ahead = sum(self.log_normal(coming[at, 2] - mean, p["q"] + coming[at, 3]) for at, mean in means)
        return *new, log_weight + (t < self.steps - 0.5) * ahead


class Ring(Counts):
    size, steps = 21, 100
    params = {"c": 0.2, "a": 0.7, "b": 0.1, "q": 0.09}


BY_HAND: dict[str, type[Weighing]] = {"volatility": Volatility, "sharp": Sharp, "ten": Ten, "switching": Switching}
BY_HAND |= {"counts": Counts, "ring": Ring}
ALL_EQUATIONS = EQUATIONS | BY_HAND
