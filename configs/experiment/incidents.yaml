# @package _global_
# The full model of Brisley, Ross, Paulin and Easto, "Estimation of Multivariate Discrete Hawkes Processes: Application
# to Incident Monitoring". Give it dated events, with --node for the ward and --mark for the alarm.
defaults:
  - override /model: discrete
  - override /penalty: ridge

data:
  path: ???
  bin: 5min
  holdout: 0.15
model:
  profile: hour_of_day
penalty:
  diagonal: false
select:
  over: strength
