_target_: hawkestorch.baselines.Constant
rate: null
