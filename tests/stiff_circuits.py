"""Circuits with fast reactions. The parameter `f` scales their fast rates, and leaves their equilibria as they are."""

from typing import NamedTuple

import sbml_sdde as sd


class Circuit(NamedTuple):
    text: str
    end: float
    mild: float
    """An `f` at which exact simulation is affordable, and at which averaging is just allowed."""
    fast: tuple[str, ...]

    def model(self, f):
        return sd.load(f"{self.text}\nf = {f}")


CIRCUITS = {
    "tight titration": Circuit(
        """species A = 0, B = 0, C = 0, M = 0
        => A; 2; => B; 1.8; A => ; A / 10; B => ; B / 10; C => ; C / 10; tx: => M; 2 * A; M => ; M / 5
        on: A + B => C; f * 5 * A * B; off: C => A + B; f * C / 2
        tx notes "sdde: delay=2 consuming=false" """,
        30,
        300,
        ("on", "off"),
    ),
    "isomers with a dose and a division": Circuit(
        """species A = 30, B = 0, M = 0
        => A; 3; B => ; B / 5; iso: A -> B; f * (2 * A - B); => M; 10 * A^2 / (50 + A^2); M => ; M / 5
        at time >= 5: A = A + 40; at time >= 10: B = binomial(B, 0.5)""",
        15,
        150,
        ("iso",),
    ),
    "two promoters with three states": Circuit(
        """species G0 = 2, G1 = 0, G2 = 0, P = 0, M = 0
        b1: G0 + P -> G1; f * (G0 * P / 20 - G1); b2: G1 + P -> G2; f * (G1 * P / 5 - G2)
        tx: => M; 2 * G0 + G1 / 2; M => ; M / 5; => P; M; P => ; P / 10
        tx notes "sdde: distribution=gamma shape=3 scale=1 consuming=false" """,
        30,
        400,
        ("b1", "b2"),
    ),
    "a promoter with two sites": Circuit(
        """species G = 1, GA = 0, GB = 0, GAB = 0, A = 10, B = 0, M = 0
        a: G + A -> GA; f * (G * A / 10 - GA); b: G + B -> GB; f * (G * B / 10 - GB)
        ab: GA + B -> GAB; f * (GA * B / 10 - GAB / 5); ba: GB + A -> GAB; f * (GB * A / 10 - GAB / 5)
        => A; 1; A => ; A / 10; => M; 3 * GA; M => ; M / 5; => B; 0.3 * M; B => ; B / 10""",
        30,
        400,
        ("a", "b", "ab", "ba"),
    ),
    "a ligand that swings": Circuit(
        """species R = 10, RL = 0, M = 0; L := 1.2 + sin(time / 2)
        on: R => RL; f * L * R; off: RL => R; f * RL; => M; RL; M => ; M / 2; RL => ; RL / 20; => R; 0.5""",
        3,
        300,
        ("on", "off"),
    ),
    "a ligand that is washed in and out": Circuit(
        """species R = 10, RL = 0, M = 0; L := piecewise(3, time >= 1 && time < 2, 0)
        on: R => RL; f * L * R; off: RL => R; f * RL; => M; RL; M => ; M / 2""",
        3,
        300,
        ("on", "off"),
    ),
    "a gene that is busy while it makes a burst": Circuit(
        """species G = 2, GD = 0, D = 20, M = 0
        bind: G + D -> GD; f * (G * D / 20 - GD); tx: G => G + M; 2 * G; M => ; M / 5; => D; M / 2; D => ; D / 10
        tx notes "sdde: delay=0.5 consuming=true burst=M: geometric(2)" """,
        15,
        1500,
        ("bind",),
    ),
}


def reduced_by_hand(*, with_promoter):
    """The example `autorepressor` with its dimer at the mean-field equilibrium, and perhaps its promoter too.

    T is the protein in monomers and free dimers.
    """
    gene = (
        "G := 2 / (1 + D / 100)"
        if with_promoter
        else "species G = 2, GD = 0; binds: G + 2 T => GD; 10 * G * D / 100; unbinds: GD => G + 2 T; 10 * GD"
    )
    model = sd.load(
        f"""species M = 0, T = 0; P := 500 * (sqrt(1 + T / 250) - 1); D := (T - P) / 2; {gene}
        transcription: => M; 3 * G; translation: => T; 4 * M; M => ; 0.03 * M; T => ; 0.03 * P; 2 T => ; 0.03 * D"""
    )
    return model.with_delay("transcription", 18, consuming=False).with_delay(
        "translation", 2, consuming=False
    )
