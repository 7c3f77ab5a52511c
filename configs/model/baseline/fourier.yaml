_target_: hawkestorch.baselines.Fourier
period: day
harmonics: 2
shared: true
