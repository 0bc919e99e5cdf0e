"""Models of tracked series, with likelihoods and data that owe nothing to the package's solvers."""

import numpy as np
import pandas
from builder import build
from scipy import linalg, stats

import sbml_sdde as sd

ARRIVALS = build("arrive: => X; k", species={"X": 0}, parameters={"k": 1})
"""A Poisson process."""
IN_AND_OUT = build("arrive: => X; k", "leave: X => ; g * X", species={"X": 2}, parameters={"k": 3, "g": 0.5})
NASCENT = build(
    "opens: Off => On; on * Off",
    "closes: On => Off; off * On",
    "start: => N; rho * On",
    "release: N => ; 0",
    species={"Off": 1, "On": 0, "N": 0},
    parameters={"on": 0.3, "off": 0.5, "rho": 6, "tau": 1.6},
).with_dwell("release", "tau")
INFLUENZA = (
    build(
        "infection: S => I; beta * S * I / 763",
        "onset: I => B; 0",
        "recovery: B => C; 0",
        species={"S": 762, "I": 1, "B": 0, "C": 0},
        parameters={"beta": 2, "tI": 1.5, "tB": 3},
    )
    .with_dwell("onset", sd.Gamma(3, "tI / 3"))
    .with_dwell("recovery", sd.Gamma(3, "tB / 3"))
)
IN_BED = pandas.DataFrame(
    {"day": range(1, 15), "in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
)
"""The outbreak in a boarding school: BMJ 1978, 1:578, as read by De Vries and others."""
SEEN_IN_BED = {"in_bed": "negative_binomial(0.9 * B, 20)"}
INFLUENZA_BOUNDS = {"beta": (0.5, 8), "tI": (0.3, 6), "tB": (1, 8)}
HES1 = build(
    "transcription: => M; 20 / (1 + (P / 2000)^h)",
    "translation: => P; M",
    "loss: M => ; 0.029 * M",
    "decay: P => ; mu * P",
    species={"M": 100, "P": 3000},
    parameters={"h": 4.1, "mu": 0.031, "tau": 15},
    delayed={"transcription": "tau"},
)
HES1_BOUNDS = {"tau": (2, 60), "h": (1, 10), "mu": (0.005, 0.2)}
COUNTS = np.arange(60)


def in_and_out_likelihood(times, chances, k=3, g=0.5):
    """By the forward algorithm. `chances` has, for each time, the chance of what was seen then at each count."""
    generator = np.diag(np.full(len(COUNTS) - 1, float(k)), 1) + np.diag(g * COUNTS[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    weights = (COUNTS == 2) * 1.0
    for gap, seen in zip(np.diff(times, prepend=0), chances, strict=True):
        weights = weights @ linalg.expm(generator * gap) * seen
    return np.log(weights.sum())


def nascent_likelihood(signals, on, off, rho, tau):
    """Of signals by cell and time, at the times 1, 2 and so on, with errors of SD 1 and a dwell time of at most 1.

    Each signal then sees only the starts within `tau` before it, so the gene's state is all that carries over.
    """
    switching, count = np.array([[-on, on], [off, -off]]), 40
    starting = np.kron(np.eye(count, k=1) - np.eye(count), np.diag([0, rho]))
    by_starts = linalg.expm((np.kron(np.eye(count), switching) + starting) * tau)[:2].reshape(2, count, 2)
    step = np.einsum("ab,bnc->nac", linalg.expm(switching * (1 - tau)), by_starts)
    weights = np.tile([1.0, 0], (len(signals), 1))
    for seen in signals.T:
        weights = np.einsum("ia,in,nac->ic", weights, stats.norm.pdf(seen[:, None], np.arange(count)), step)
    return np.log(weights.sum(axis=1)).sum()


def nascent_signals(cells, times, seed, on, off, rho, tau):
    random, counts = np.random.default_rng(seed), np.zeros((cells, times))
    for own in counts:
        switches = np.cumsum(random.exponential(np.resize([1 / on, 1 / off], 8 * times)))
        starts = random.uniform(0, times, random.poisson(rho * times))
        ages = np.arange(1, times + 1)[:, None] - starts[switches.searchsorted(starts) % 2 == 1]
        own[:] = ((ages >= 0) & (ages < tau)).sum(axis=1)
    return random.normal(counts)


def ward(rate, mean):
    """Patients enter at random, and each stays for a gamma time of shape 3."""
    model = build("enter: => X; k", "leave: X => ; 0", species={"X": 0}, parameters={"k": rate, "tau": mean})
    return model.with_dwell("leave", sd.Gamma(3, "tau / 3"))


def ward_law(times, rate, mean, sd):
    """The Gaussian that measurements of a full ward tend to. Two counts share the patients who are there for both."""

    def stayed(time):
        return time * stats.gamma.sf(time, 3, scale=mean / 3) + mean * stats.gamma.cdf(
            time, 4, scale=mean / 3
        )

    shared = rate * (stayed(np.maximum.outer(times, times)) - stayed(abs(times[:, None] - times)))
    return stats.multivariate_normal(rate * stayed(times), shared + sd**2 * np.eye(len(times)))


def hes1_traces(cells, seed):
    """Exact paths of cells at rest, measured every 15 minutes with an SD of 60. Fit them with start=-1000."""
    times = np.arange(0, 721, 15)
    paths = sd.simulate(HES1, -1000, times=times, paths=cells, method="exact", seed=seed, progress=False)[
        "P"
    ].values
    return as_table(times, np.random.default_rng(seed).normal(paths, 60))


def as_table(times, values, name="signal"):
    """The long table of values by cell and time."""
    cells = np.repeat(np.arange(1, len(values) + 1), len(times))
    return pandas.DataFrame({"cell": cells, "time": np.tile(times, len(values)), name: np.ravel(values)})
