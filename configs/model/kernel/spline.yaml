_target_: hawkestorch.kernels.Spline
max_lag: ??? # past which an event has no effect, in the data's unit
num_knots: null # by default the data choose
log_from: null # a first knot, from which the rest follow a log scale
