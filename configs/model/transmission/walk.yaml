_target_: hawkestorch.baselines.Walk
step: null # of the logarithm, in one unit of time or one bin; by default the data choose
