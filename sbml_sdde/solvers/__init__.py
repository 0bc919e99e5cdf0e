"""The simulation methods, behind the contract in `contract`."""
