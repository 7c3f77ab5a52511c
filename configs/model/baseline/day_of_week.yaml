_target_: hawkestorch.baselines.Periodic
period: week
bins: 7
