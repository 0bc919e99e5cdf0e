"""Forward sensitivities: the derivatives of the deterministic solution by some unknowns, one in each lane of a vector.

They are further parts of the stepper's state, so they share its steps, its error control and its Newton matrix.
"""
