"""A two-state gene with delayed transcription: its model, cells from it, and their exact likelihood."""

import numpy as np
import pandas
from builder import build
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import expm_multiply

MOST = 140
"""Molecules that the master equation follows."""


def gene(on, off, k, tau, g):
    return build(
        "opens: Off => On; on*Off",
        "closes: On => Off; off*On",
        "transcription: => M; k*On",
        "decay: M => ; g*M",
        species={"Off": 1, "On": 0, "N": 0, "M": 0},
        parameters={"on": on, "off": off, "k": k, "tau": tau, "g": g},
    ).with_delay("transcription", "tau", consuming=True, via="N")


def _generator(on, off, k, g):
    """Of the master equation, by the gene's state and the count."""
    counts = np.arange(MOST, dtype=float)
    births = sparse.diags([k, -k], [-1, 0], (MOST, MOST), dtype=float)
    deaths = sparse.diags([-g * counts, g * counts[1:]], [0, 1])
    switches = sparse.kron(np.array([[-on, off], [on, -off]]), sparse.eye(MOST))
    return (switches + sparse.block_diag([deaths, deaths + births])).tocsc()


def _evolved(state, time, on, off, k, g):
    return expm_multiply(_generator(on, off, k, g) * time, state).reshape(2, MOST, -1)


def _stationary(on, off, k, g):
    """By the gene's state and the count. One balance follows from the others, and the sum takes its place."""
    balances = _generator(on, off, k, g).toarray()
    balances[-1] = 1
    return np.linalg.solve(balances, np.eye(2 * MOST)[-1]).reshape(2, MOST)


def chances(time, on, off, k, tau, g):
    """By the counts of N and M. M has what started up to a delay ago, and N what started since."""
    starts = np.eye(2 * MOST)[:, [0, MOST]]
    if time == np.inf:
        mature = _stationary(on, off, k, g)
    else:
        mature = _evolved(starts[:, :1], max(time - tau, 0), on, off, k, g)[:, :, 0]
    nascent = _evolved(starts, min(time, tau), on, off, k, 0).sum(axis=0)
    return (nascent @ mature).clip(1e-300)


def log_likelihood(table, values, detection=1):
    """Of a table with the counts of M, or of N and M. Each M is counted with the chance `detection`."""
    total, counts = 0, np.arange(MOST)
    for time, rows in table.groupby("time"):
        shares = chances(time, **values) @ stats.binom.pmf(counts, counts[:, None], detection)
        total += np.log(shares[rows["N"], rows["M"]] if "N" in rows else shares.sum(axis=0)[rows["M"]]).sum()
    return total


def exact_fit(table, values, bounds, detection=1):
    """The logarithms of the estimates by the exact likelihood, their standard errors, and its maximum.

    The search starts from `values`. The errors are from the curvature there, and at most the width of the bounds.
    """
    limits = np.log([*bounds.values()])

    def surprise(logarithms):
        return -log_likelihood(table, values | dict(zip(bounds, np.exp(logarithms), strict=True)), detection)

    start = np.log([values[name] for name in bounds])
    options = {"eps": 1e-6, "ftol": 1e-7 / len(table)}
    best = optimize.minimize(
        lambda x: surprise(x) / len(table), start, method="SLSQP", bounds=limits, options=options
    )
    steps, signs = 2e-3 * np.eye(len(bounds)), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    curvature = [
        [sum(a * b * surprise(best.x + a * one + b * other) for a, b in signs) / 4e-3**2 for one in steps]
        for other in steps
    ]
    covariance = np.linalg.inv(curvature + np.diag(np.ptp(limits, axis=1) ** -2.0))
    return best.x, np.sqrt(np.diag(covariance)), -surprise(best.x)


def cells(times, values, seed, count=600):
    """Drawn from the master equation, and so by none of our methods."""
    random, tables = np.random.default_rng(seed), []
    for time in times:
        shares = chances(time, **values).ravel()
        nascent, mature = np.divmod(random.choice(MOST**2, count, p=shares / shares.sum()), MOST)
        tables.append(pandas.DataFrame({"time": time, "N": nascent, "M": mature}))
    return pandas.concat(tables, ignore_index=True)


def standard_errors(times, values, names, *, with_nascent, count=600):
    """Of the logarithms of the estimates, for the best of all methods: from Fisher's information."""

    def seen(time, **changed):
        shares = chances(time, **values | changed)
        return shares.ravel() if with_nascent else shares.sum(axis=0)

    information = 0
    for time in times:
        here = seen(time)
        slopes = np.array([(seen(time, **{one: values[one] * 1.0001}) - here) / 1e-4 for one in names])[
            :, here > 1e-12
        ]
        information += count * slopes / here[here > 1e-12] @ slopes.T
    return dict(zip(names, np.sqrt(np.diag(np.linalg.inv(information))), strict=True))
