_target_: hawkestorch.training.LBFGS
history: 20
tolerance: 1.0e-4
