_target_: hawkestorch.baselines.Sum
parts:
  - { _target_: hawkestorch.baselines.Fourier, period: day, harmonics: 2, shared: true }
  - { _target_: hawkestorch.baselines.Fourier, period: year, harmonics: 2, shared: true }
