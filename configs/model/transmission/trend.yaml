_target_: hawkestorch.baselines.Trend
terms: 4
