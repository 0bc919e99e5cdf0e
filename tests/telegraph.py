"""A two-state gene with delayed transcription: its model, cells from it, and their exact likelihood."""

import numpy as np
import pandas
from builder import build
from scipy import sparse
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


def _evolved(state, time, on, off, k, g):
    """By the gene's state and the count."""
    counts = np.arange(MOST, dtype=float)
    births = sparse.diags([k, -k], [-1, 0], (MOST, MOST), dtype=float)
    deaths = sparse.diags([-g * counts, g * counts[1:]], [0, 1])
    switches = sparse.kron(np.array([[-on, off], [on, -off]]), sparse.eye(MOST))
    generator = switches + sparse.block_diag([deaths, deaths + births])
    return expm_multiply(generator.tocsc() * time, state).reshape(2, MOST, -1)


def chances(time, on, off, k, tau, g):
    """By the counts of N and M. M has what started up to a delay ago, and N what started since."""
    starts = np.eye(2 * MOST)[:, [0, MOST]]
    mature = _evolved(starts[:, :1], max(time - tau, 0), on, off, k, g)[:, :, 0]
    nascent = _evolved(starts, min(time, tau), on, off, k, 0).sum(axis=0)
    return (nascent @ mature).clip(1e-300)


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
