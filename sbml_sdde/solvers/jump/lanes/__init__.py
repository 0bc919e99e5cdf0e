"""The exact solver with a path in each vector lane. Lanes change the time that a path takes, and none of its digits.

Each *round* takes one step in every lane. The step's arithmetic is done on vectors and without a branch. What differs
from lane to lane follows in short loops over the lanes concerned: outputs, and the *chores* at the queues. Anything
else, such as the beginning of a path or an event, is left to the kernel in `core`: the lane *lends* it the path for a
step or more.
"""
