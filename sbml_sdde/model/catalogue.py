"""The example models that ship with the package."""

from importlib.resources import files

from ..support.errors import require_choice

EXAMPLES = {
    "feedback_loop": "Two species and both kinds of delay; noise sustains a damped oscillation",
    "feedback_loop_as_printed": "The same with the delay that the paper prints, which is unstable",
    "bistable": "A switch that noise tips to extinction about half of the time; try --end 3",
    "hes1": "The Hes1 gene oscillator, in minutes; few mRNA molecules; try --end 720",
    "closed_loop": "1,000 molecules cycling through a consuming delay; exactly solvable",
    "sir": "An epidemic in which a via species counts the infectious, for 5 days each; try --end 50",
    "sir_gamma": "The same with a gamma-distributed infectious period",
    "her1": "A clock with two gene copies, in minutes; try --end 300 --method auto",
    "telegraph": "One gene that switches on and off, with nascent RNA; try --end 400 --method auto",
    "autorepressor": "A gene that its own fast dimer represses, in minutes; try --end 1440 --method auto",
    "bursty_gene": "Transcripts in delayed bursts of a random size, in minutes; try --end 300 --method auto",
    "outbreak": "An epidemic from one case, which dies out half of the time; try --end 180 --method auto",
}


def example_text(name: str) -> str:
    require_choice("The example", name, list(EXAMPLES))
    return files("sbml_sdde.test_models").joinpath(f"{name}.xml").read_text(encoding="utf-8")
