"""Probability distributions: of delays, of values that differ between cells, and of draws in formulas.

Each distribution is stated once, in `times`, `values` or `counts`, and ends in a call of `entry.enter`. Importing this
package makes those calls. It loads no scientific library, because `sbml-sdde --help` imports it.
"""

from . import counts, times, values  # noqa: F401
