"""A model as bioscrape writes it."""

from builder import text

FIXED = "type=fixed reactants=C products=B,B delay=tau"


def annotated(delay):
    """As bioscrape writes it: counts that are declared as concentrations in a tiny compartment."""
    sbml = text(
        "R: A => ; A", concentrations={"A": 1000, "B": 0, "C": 5000}, size=1e-6, parameters={"tau": 2}
    )
    annotation = f"<PropensityType> type=massaction k=k</PropensityType><DelayType> {delay}</DelayType>"
    return sbml.replace(
        "<listOfReactants>",
        f"<annotation><BioscrapeAnnotation>{annotation}</BioscrapeAnnotation></annotation><listOfReactants>",
    )
