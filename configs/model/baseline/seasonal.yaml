_target_: hawkestorch.baselines.Seasonal
day: 0 # the steps in each cycle
week: 0
year: 0
trend: 0 # the terms of a smooth trend
breaks: [] # times or dates at which the rate steps to another level
by_node: null # day, week or year: the one cycle that each node has its own of
