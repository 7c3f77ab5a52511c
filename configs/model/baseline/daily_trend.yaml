_target_: hawkestorch.baselines.Product
parts:
  - { _target_: hawkestorch.baselines.Periodic, period: day, bins: 24 }
  - { _target_: hawkestorch.baselines.Trend, terms: 4, shared: true }
