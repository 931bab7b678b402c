"""Test functions on the unit cube: well-known scalar ones, and fields on 64 points.

Each takes a column ``(run, 1)`` for each of its parameters. The constants of the error estimates
and of `suggest` were chosen on `DEVELOPED`; `UNSEEN` had no part in that.
"""

import inspect

import numpy as np
import xarray as xr
from numpy import cos, exp, pi, sin, sqrt, tanh
from scipy.stats import qmc

x = np.linspace(0, 1, 64)


def within(shares, *ranges):
    return (low + share * (high - low) for share, (low, high) in zip(shares, ranges, strict=True))


def borehole(a, b, c, d, e, f, g, h):
    rw, r, tu, hu = within((a, b, c, d), (0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110))
    tl, hl, length, kw = within((e, f, g, h), (63.1, 116), (700, 820), (1120, 1680), (9855, 12045))
    log = np.log(r / rw)
    return 2 * pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def ishigami(a, b, c):
    a, b, c = within((a, b, c), *[(-pi, pi)] * 3)
    return sin(a) + 7 * sin(b) ** 2 + 0.1 * c**4 * sin(a)


def branin(a, b):
    a, b = within((a, b), (-5, 10), (0, 15))
    return (b - 5.1 / 4 / pi**2 * a * a + 5 / pi * a - 6) ** 2 + 10 * (1 - 1 / 8 / pi) * cos(a) + 10


def franke(a, b):
    a, b = 9 * a, 9 * b
    return (
        0.75 * exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def sobol_g(a, b, c, d):
    damping = np.array([0, 1, 4.5, 9])
    return np.prod((abs(4 * np.hstack([a, b, c, d]) - 2) + damping) / (1 + damping), axis=1)


def rosenbrock(a, b, c):
    z = 4 * np.hstack([a, b, c]).T - 2
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum(axis=0)


def decay(a, b):
    return exp(-(1 + 2 * a) * x) * cos((2 + 3 * b) * x)


def resonance(a, b):
    frequency, damping = 0.3 + 0.4 * a, 0.03 + 0.1 * b
    return 1 / np.hypot(frequency**2 - x * x, 2 * damping * frequency * x)


def diffusion(a, b, c, d, e, f):
    waves = np.arange(1, 7)
    amplitudes = (2 * np.hstack([a, b, c, d, e, f]) - 1) / waves
    return np.cumsum(exp(-amplitudes @ sin(pi * waves[:, None] * x)), axis=1)


def sparse(a, b, c, d, e, f, g, h, i, j, k, m):
    faint = np.hstack([c, d, e, f, g, h, i, j, k, m])
    return decay(a, b) + 0.01 * faint @ sin(np.arange(1, 11)[:, None] * x)


def noisy(values, share):
    rng = np.random.default_rng(int(abs(values).sum() * 1e6))
    return values * (1 + share * rng.standard_normal(values.shape))


def piston(a, b, c, d, e, f, g):
    m, s, v, k = within((a, b, c, d), (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000))
    p, ambient, t = within((e, f, g), (9e4, 1.1e5), (290, 296), (340, 360))
    force, gas = p * s + 19.62 * m - k * v / s, p * v * ambient / t
    volume = s / (2 * k) * (sqrt(force**2 + 4 * k * gas) - force)
    return 2 * pi * sqrt(m / (k + s**2 * gas / volume**2))


def circuit(a, b, c, d, e, f):
    b1, b2, rf = within((a, b, c), (50, 150), (25, 70), (0.5, 3))
    c1, c2, gain = within((d, e, f), (1.2, 2.5), (0.25, 1.2), (50, 300))
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * rf + 0.74 * rf * load / c1) / (load + rf)


def hartmann(a, b, c):
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    offsets = np.hstack([a, b, c])[:, None] - 1e-4 * np.array(centres)
    return -exp(-(widths * offsets**2).sum(axis=2)) @ [1, 1.2, 3, 3.2]


def camel(a, b):
    a, b = 4 * a - 2, 2 * b - 1
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


DEVELOPED = {
    "borehole": borehole,
    "ishigami": ishigami,
    "branin": branin,
    "franke": franke,
    "friedman": lambda a, b, c, d, e: 10 * sin(pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e,
    "sobol_g": sobol_g,
    "forrester": lambda a: (6 * a - 2) ** 2 * sin(12 * a - 4),
    "rosenbrock": rosenbrock,
    "limit state": lambda a, b, c: (1 + a) * (1 + b / 2) ** 2 - 2.4 * exp(0.6 * c - 0.3),
    "decay": decay,
    "resonance": resonance,
    "front": lambda a, b: tanh((x - 0.2 - 0.6 * a) / (0.04 + 0.1 * b)),
    "sharp front": lambda a: tanh((x - 0.2 - 0.6 * a) / 0.05),
    "layer": lambda a: exp(-x / (0.01 + a)),
    "buckling": lambda a, b: 1 + sqrt((a + 0.3 * b - 0.6).clip(0)) * sin(pi * x) + 0.1 * b * x,
    "jump": lambda a, b: decay(a, b) + 0.3 * (a + b > 1.2) * sin(3 * x),
    "runge": lambda a: 1 / (1 + 25 * (2 * a - 1) ** 2 + x),
    "diffusion": diffusion,
    "sparse": sparse,
    "noisy": lambda a, b: noisy(decay(a, b), 0.01),
}
UNSEEN = {
    "piston": piston,
    "circuit": circuit,
    "hartmann": hartmann,
    "camel": camel,
    "corner peak": lambda a, b, c, d: (1 + a + 0.7 * b + 0.5 * c + 0.3 * d) ** -5,
    "cone": lambda a, b: exp(-3 * abs(a - 0.4) - 2 * abs(b - 0.55)),
    "scattered cosine": lambda a, b, c: noisy(2 + cos(1 + 3 * a + 2 * b + c), 0.02),
    "chirp": lambda a: 2 + sin(9 * a**2),
    "plume": lambda a, b, c: (1 + c) * exp(-(((x - 0.3 - 0.4 * a) / (0.08 + 0.15 * b)) ** 2)),
    "oscillator": lambda a, b, c: exp(-3 * b * x) * cos((6 + 8 * a) * x + c),
    "contact": lambda a, b: (0.1 + 0.5 * a - (1 + 3 * b) * (x - 0.5) ** 2).clip(0),
    "shock": lambda a, b: np.where(x < 0.3 + 0.4 * a, 2 + b * x, 1 - 0.2 * b),
    "beam": lambda a, b, c, d: (1 + a) * x**2 * (3 - x + d * x * x) / (0.5 + b) / (1 + c) ** 3,
    "pressure": lambda a, b: 101325 + 30 * sin(3 * a * x) + 10 * cos(4 * b * x),
    "logistic": lambda a: 1 / (1 + 99 * exp(-(3 + 17 * a) * x)),
    "spectrum": lambda a, b, c, d, e: (1 + a) * (0.1 + x) ** -b + c / (1 + (4 * x - d - e) ** 2),
}


def dimension(function):
    return len(inspect.signature(function).parameters)


def design(kind, count, parameters, seed):
    """Return about `count` points: "sobol", "lhs", "random", or a "grid" of 3 levels or more."""
    rng = np.random.default_rng(seed)
    if kind == "grid":
        levels = np.linspace(0, 1, max(3, round(count ** (1 / parameters))))
        return np.stack(np.meshgrid(*[levels] * parameters), -1).reshape(-1, parameters)
    if kind == "sobol":
        return qmc.Sobol(parameters, rng=rng).random_base2((count - 1).bit_length())[:count]
    if kind == "lhs":
        return qmc.LatinHypercube(parameters, rng=rng).random(count)
    return rng.random((count, parameters))


def between(points, count, seed):
    """Return random points in the box of some others."""
    shares = np.random.default_rng(seed).random((count, points.shape[1]))
    return points.min(axis=0) + np.ptp(points, axis=0) * shares


def named(points):
    return {f"p{i}": column for i, column in enumerate(points.T)}


def runs(function, points):
    values = function(*points.T[..., None]).reshape(len(points), -1)
    field = ("run", values[:, 0]) if values.shape[1] == 1 else (("run", "x"), values)
    return xr.Dataset({"u": field}, {name: ("run", at) for name, at in named(points).items()})
