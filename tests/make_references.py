"""Draws and stores the exact samples that are missing or outdated, or else those that are named."""

import argparse

from reference_cases import CASES
from references import is_current, store

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="as in reference_cases.py")
    parser.add_argument("--all", action="store_true", help="draw every sample again")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"reference_cases.py has no {sorted(unknown)}")
    for name in arguments.names or CASES:
        if arguments.names or arguments.all or not is_current(name, CASES[name]):
            print(name, flush=True)
            store(name, CASES[name])
