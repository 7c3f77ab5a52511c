"""A response, as the compiled passes know it: by one number, its `scale`.

A positive one is the softplus, 0 is the rectified response, and `EXPONENTIAL` is the exponential one.
"""

EXPONENTIAL = -1.0
FAR = 37.0  # scales from zero, past which a softplus is its asymptote
