"""Models with dwell times, in large numbers. Each comes with the end of its run."""

import sbml_sdde as sd


def dwelling(text, **times):
    model = sd.load(text)
    for reaction, time in times.items():
        model = model.with_dwell(reaction, time)
    return model


def queue(time, *, arrivals=400, hazard=0.4, start=0, more=""):
    return dwelling(
        f"species I = {start}, R = 0; r = {arrivals}; g = {hazard}\n"
        f"arrive: => I; r; die: I => ; g * I; leave: I => R; I; {more}",
        leave=time,
    )


def wards(scale=1):
    return dwelling(
        f"""species S = {19990 * scale}, E = 0, I = {10 * scale}, R = 0, D = 0
        infection: S => E; 0.5 * S * I / {20000 * scale}; onset: E => I; E / 4
        recovery: I => R; I / 6; death: I => D; 0.02 * I""",
        onset=sd.Gamma(4, 1),
        recovery=6,
    )


def shared_ward():
    model = sd.load(
        """species W = 0, A = 400, B = 300
        mild: => A; 500; severe: => B; 400; die: W => ; 0.5 * W; a: A => ; A; b: B => ; B"""
    )
    return model.with_delay("mild", 1, consuming=True, via="W").with_delay(
        "severe", sd.Gamma(3, 1), consuming=True, via="W"
    )


PRODUCT = "use: R => ; 2 * R"
STEADY = {
    "fixed": lambda: (queue(3, arrivals=2000, start=1000, more=PRODUCT), 12),
    "gamma": lambda: (queue(sd.Gamma(3, 1), arrivals=2000, start=1000, more=PRODUCT), 12),
    "narrow": lambda: (queue(sd.Weibull(2, 0.3, shift=2), arrivals=2000, start=500, more=PRODUCT), 12),
    "crowding": lambda: (
        dwelling(
            """species I = 500, P = 500; arrive: => 2 I; 3000 / (1 + P / 800); pair: 2 I => ; 0.0002 * I^2
            eat: I + P => P; 0.0004 * I * P; leave: I => P; I; use: P => ; P""",
            leave=1.3,
        ),
        10,
    ),
    "chain": lambda: (
        dwelling(
            """species A = 800, B = 300, C = 0, D = 200; make: => A; 1500; first: A => B; A; second: B => C; B
            third: C => D; C; lose: B => ; 0.6 * B; fade: C => ; 0.3 * C; use: D => ; D""",
            first=1,
            second=sd.Uniform(0.5, 2),
            third=2**0.5,
        ),
        12,
    ),
    "cell cycle": lambda: (
        dwelling("species X = 600; cycle: X => 2 X; X; die: X => ; 0.0004 * X^2", cycle=sd.Gamma(6, 0.2)),
        14,
    ),
    "binding": lambda: (
        dwelling(
            "species A = 2000, C = 500, P = 0; bind: A -> C; 0.8 * A - 0.6 * C; go: C => P; C; back: P => A; P",
            go=1.5,
        ),
        14,
    ),
    "after a delay": lambda: (
        queue(1, arrivals=2000, start=500, more=PRODUCT).with_delay(
            "arrive", sd.Gamma(2, 0.5), consuming=False
        ),
        12,
    ),
    "shared via": lambda: (shared_ward(), 14),
}
"""They settle, so `linearize` applies."""
CHANGING = {
    "epidemic": lambda: (wards(10), 40),
    "synchronous growth": lambda: (
        dwelling("species X = 1000; cycle: X => 2 X; X; die: X => ; 0.3 * X", cycle=1),
        5.5,
    ),
    "doses": lambda: (
        queue(
            2,
            start=300,
            more="at time >= 1: I = I + 3000; at time >= 2.2: I = I / 2; at time >= 4.1: I = I + 900",
        ),
        7.5,
    ),
    "doses, spread": lambda: (
        queue(sd.Gamma(5, 0.4), start=300, more="at time >= 1: I = I + 3000; at time >= 2.2: I = I / 2"),
        7.5,
    ),
    "a dose down a chain": lambda: (
        dwelling(
            """species A = 400, B = 400, C = 400; make: => A; 300; first: A => B; A; second: B => C; B
            lose: B => ; 0.3 * B
            at time >= 0.35: A = A + 4000""",
            first=1,
            second=1.5,
        ),
        6,
    ),
    "a drug": lambda: (
        queue(3, arrivals=1500, start=900, more="at time >= 4: g = 1.5; at time >= 5: g = 0.1"),
        12,
    ),
    "longer than the run": lambda: (queue(30, start=20000), 5),
}
