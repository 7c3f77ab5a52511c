name: histogram
max_lag: 14
kernel: histogram # or geometric
prior_only: false
