"""The hybrid method: single jumps for rare species, and tau-leaps for abundant ones.

Its words, beside those of `core`:

- A *single jump* is a firing or a completion that is simulated on its own, as in the exact solver.
- The *coarseness* is one factor on all bounds on the length of leaps.
- A *delay line* holds the pending firings of one delayed channel that leapt, in *packets* (see `delay_line`).
- A *dose* is many molecules that enter a stage at one instant, as by an event.
- A *surprise* is the share by which unforeseen changes in the propensities move a species during a leap.
"""
