defaults:
  - baseline: constant
  - excitation: dense
  - kernel: exponential
  - transmission: null
  - _self_

_target_: hawkestorch.Hawkes
num_decays: null # 1, unless decay says otherwise
decay: null # starting values, or fixed ones with fixed: [decay]
per_pair: false
renewal: false # true, or a number of bumps, for a curve in the time since the previous event
response: null # rectified, softplus or exponential, which let links be negative
per_target: false # with a response, decays for each target
mark_effect: null # proportional or exponential, which is what --mark alone means
fixed: []
backend: auto
batch_size: null
dtype: float64
