# Newton's method where it applies, and else L-BFGS.
_target_: hawkestorch.training.Auto
history: 20
tolerance: 1.0e-4
