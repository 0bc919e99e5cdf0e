"""Reading and editing SBML documents."""
