_target_: hawkestorch.penalties.Nuclear
strength: 1.0
smoothing: 1.0e-4
