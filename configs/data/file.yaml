# The arguments of ht.read_events. With no path, a simulated example is used.
path: null
time: null
node: null
sequence: null
unit: null
input_unit: null
start: null
end: null
drop_incomplete: false
day_first: null
timezone: null
decimal: null
delimiter: null
encoding: null
sheet: null
holdout: 0.0 # the share at the end of each window that is scored but not fitted
