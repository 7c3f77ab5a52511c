_target_: hawkestorch.training.Adam
lr: 0.05
tolerance: 1.0e-3
