defaults:
  - baseline: null
  - _self_

_target_: hawkestorch.ETAS
productivity: null # starting values, or fixed ones if they are named in fixed
offset: null
exponent: null
mark_coefficient: null
mark_reference: null # by default the least magnitude
taper: null # a starting value, if there is to be one
spread: false # --location makes it true, for a power law in space
lonlat: false # --lonlat makes it true
region: null # [x min, x max, y min, y max], or a polygon as [[x, y], ...]
whole_plane: null
b_value: null
max_mark: null # of simulated events; by default 1 above the largest seen
fixed: []
dtype: float64
