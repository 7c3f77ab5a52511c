_target_: hawkestorch.training.Newton
tolerance: 1.0e-4
