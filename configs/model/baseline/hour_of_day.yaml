_target_: hawkestorch.baselines.Periodic
period: day
bins: 24
