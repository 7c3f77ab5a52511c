defaults:
  - baseline: constant
  - _self_

_target_: hawkestorch.Poisson
dtype: float64
