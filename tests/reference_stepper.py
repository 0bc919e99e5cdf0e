"""The scheme of docs/method.md for one path, slowly and plainly. The compiled kernel is compared with it.

It shares nothing with the package: models are given as Python functions and matrices.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass
class Channel:
    rate: Callable
    """Of the state, the time and a function that gives the state a lag ago."""
    now: tuple
    later: tuple | None = None
    delay: float | None = None
    consuming: bool = False


class Reference:
    def __init__(self, channels, initial, *, dt, theta, noise, form, size=1.0):
        self.channels, self.initial = channels, np.array(initial, float)
        self.h, self.theta, self.form, self.size = dt, theta, form, size
        self.delayed = [j for j, channel in enumerate(channels) if channel.delay is not None]
        self.replayed = self.delayed if noise == "correlated" else []
        rows = [(j, "now") for j, channel in enumerate(channels) if channel.delay is None]
        if noise == "independent":
            rows += [(j, "later") for j in self.delayed if not channels[j].consuming]
            rows += [(j, end) for end in ("now", "later") for j in self.delayed if channels[j].consuming]
        self.groups = []
        for j, end in rows:
            vector = np.array(getattr(channels[j], end), float)
            if vector.any():
                group = next((g for g in self.groups if np.linalg.matrix_rank([g[0], vector]) == 1), None)
                if group is None:
                    self.groups.append(group := (vector, []))
                group[1].append((vector @ group[0] / (group[0] @ group[0]), j, end))
        full = sum(len(members) for _, members in self.groups)
        self.fresh = {"reduced": len(self.groups), "full": full, "sqrt": len(initial)}[form]
        off_grid = any(0 < self.shares(j)[1] < 1 for j in self.delayed)
        self.normals = self.fresh + len(self.replayed) * (1 + off_grid)

    def shares(self, j):
        """The later of the two steps in which a firing completes, and that step's share."""
        steps = round(self.channels[j].delay / self.h, 9)
        length = max(math.ceil(steps), 1)
        return length, steps - (length - 1)

    def sd(self, expected):
        return np.sqrt(np.abs(expected) / self.size)

    def run(self, normals, history_normals=None):
        """`normals` is by step and process, or a function of the step and the states so far."""
        steps = normals.steps if callable(normals) else len(normals)
        self.due, self.owed = defaultdict(float), np.zeros(len(self.groups))
        self.limited = 0
        for number, j in enumerate(self.delayed if history_normals is not None else []):
            rate = self.channels[j].rate(self.initial, 0, lambda lag: self.initial)
            for n in range(min(self.shares(j)[0], steps)):
                expected = rate * min(self.h, self.channels[j].delay - n * self.h)
                self.due[j, n] = expected + self.sd(expected) * history_normals[n, number] * bool(
                    self.replayed
                )
        states = [self.initial]
        for n in range(steps):
            states.append(self.step(states, n, normals(n, states) if callable(normals) else normals[n]))
        return np.array(states)

    def expected(self, states, time):
        def past(lag):
            grid = np.arange(len(states)) * self.h
            return [np.interp(grid[-1] - lag, grid, column) for column in np.array(states).T]

        return np.array([channel.rate(states[-1], time, past) * self.h for channel in self.channels])

    def fresh_noise(self, counts, z):
        if self.form == "full":
            normal = iter(z)
            return [sum(c * self.sd(a) * next(normal) for c, a in group) for group in counts]
        sds = np.array([self.sd(sum(c * c * abs(a) for c, a in group)) for group in counts])
        if self.form == "reduced" or not counts:
            return sds * z[: len(sds)]
        left, values, right = np.linalg.svd(
            np.array([g[0] for g in self.groups]).T * sds, full_matrices=False
        )
        rank = values > 1e-12 * values.max()
        return sds * (right[rank].T @ left[:, rank].T @ z[: self.fresh])

    def step(self, states, n, z):
        x, before = states[-1], self.expected(states, n * self.h)
        at_once = {j: 1 - self.shares(j)[1] if self.shares(j)[0] == 1 else 0 for j in self.delayed}

        def counts_at(expected):
            arriving = {j: self.due[j, n] + at_once[j] * expected[j] for j in self.delayed}
            return [
                [(c, (expected if end == "now" else arriving)[j]) for c, j, end in g] for _, g in self.groups
            ]

        counts = counts_at(before)
        noise = self.fresh_noise(counts, z) + self.owed
        replay = {j: self.sd(before[j]) * z[self.fresh + k] for k, j in enumerate(self.replayed)}

        def moves(expected, early):
            found = [
                (vector, kick + sum(c * expected[j] for c, j, _ in members if j not in self.delayed))
                for (vector, members), kick in zip(self.groups, noise, strict=True)
            ]
            for j in self.delayed:
                now, later = np.array(self.channels[j].now), np.array(self.channels[j].later)
                fired = expected[j] + replay.get(j, 0)
                through = early(j, fired) if self.shares(j)[0] == 1 else 0
                found += [(now, fired - through), (later, self.due[j, n]), (now + later, through)]
            return found

        def on_average(j, fired):
            return fired * (1 - self.shares(j)[1])

        def scattered(j, fired):
            late = self.shares(j)[1]
            if j not in replay or late in (0, 1):
                return on_average(j, fired)
            normal = z[self.fresh + len(replay) + self.replayed.index(j)]
            room = abs(fired) * min(late, 1 - late)
            return on_average(j, fired) + np.clip(
                self.sd(before[j] * late * (1 - late)) * normal, -room, room
            )

        predicted = np.maximum(x + sum(vector * count for vector, count in moves(before, on_average)), 0)
        expected = before + self.theta * (self.expected([*states, predicted], (n + 1) * self.h) - before)
        final = moves(expected, scattered)
        against = []
        for (_, count), group in zip(final, counts_at(expected), strict=False):
            parts = [c * a for c, a in group]
            against.append(max(-np.sign(count) * sum(parts), 0) / sum(map(abs, parts)) if any(parts) else 1)
        takes_back = np.array(
            [*(share > 0 for share in against), *(count < 0 for _, count in final[len(counts) :])]
        )
        scales, after = self.limit(x, np.array([vector * count for vector, count in final]), takes_back)

        for k, share in enumerate(against):
            self.owed[k] = final[k][1] * (1 - scales[k]) * share
        for k, j in enumerate(self.delayed):
            first = len(self.groups) + 3 * k
            (_, queued), (_, due), (_, through) = final[first : first + 3]
            started, completed, passed = scales[first : first + 3]
            length = self.shares(j)[0]
            early = scattered(j, queued) if length > 1 else 0
            self.due[j, n + length - 1] += early * started
            self.due[j, n + length] += (queued - early) * started
            withheld = due * (1 - completed)
            self.due[j, n + 1] += withheld if self.channels[j].consuming else min(withheld, 0)
            if not any(self.channels[j].now):
                self.due[j, n + 1] += min(through * (1 - passed), 0)
        return after

    def limit(self, x, changes, takes_back):
        scales = np.ones(len(changes))
        for attempt in range(1000):
            settled = True
            for i, column in enumerate(changes.T):
                supply, demand = (
                    x[i] + (column * scales).clip(0).sum(),
                    -(column * scales).clip(None, 0).sum(),
                )
                if demand > supply + 1e-14 * demand:
                    usable = supply if attempt < 8 else x[i]
                    for served in (takes_back & (column < 0), ~takes_back & (column < 0)):
                        wanted = -column[served] @ scales[served]
                        scales[served] *= np.clip(usable / wanted, 0, 1) if wanted else 1
                        usable -= wanted
                    settled = False
            if settled:
                self.limited += attempt > 0
                after = x + scales @ changes
                return scales, np.where(after > 1e-14 * (scales @ np.abs(changes)), after, 0)
        raise AssertionError("the limiter did not settle")


def feedback_loop(tau4=0.5, tau5=3.5):
    return [
        Channel(lambda x, *_: 1000, (1, 0)),
        Channel(lambda x, *_: x[0], (-1, 0)),
        Channel(lambda x, *_: x[1], (0, -1)),
        Channel(lambda x, *_: 0.005 * x[0] * x[1], (0, 0), (-1, 1), tau4),
        Channel(lambda x, *_: x[1], (0, -1), (1, 0), tau5, consuming=True),
    ]
