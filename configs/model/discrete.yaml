defaults:
  - baseline: null
  - excitation: null
  - transmission: null
  - _self_

_target_: hawkestorch.DiscreteHawkes
decay: null
per_pair: false
profile: null # hour_of_day, day_of_week, a period in bins, or a list of values
overdispersion: false # true for negative binomial counts, or shared for one value for all nodes
marked: null # whether marks excite; by default they do if the data has any
mask: null
fixed: []
backend: auto
batch_size: null
dtype: float64
