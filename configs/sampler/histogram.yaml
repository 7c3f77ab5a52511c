name: histogram
max_lag: 14
kernel: histogram # or geometric
overdispersion: false # negative binomial counts, which real ones usually need
prior_only: false
