"""Reading a table as a fit does."""

from sbml_sdde.tables.measurements import read_table


def read_measurements(*arguments):
    return read_table(*arguments)[0]
