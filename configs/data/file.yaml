# The arguments of ht.read_events. With no path, a simulated example is used.
path: null
time: null
node: null
sequence: null
mark: null
location: null
jumps: null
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
time_format: null
rows: null
seeds: false
duration: null
unobserved: null # a file, a list of [start, end], or such lists by node
hours: null # such as ['10:00', '18:25']
align: false

# Any of these says that the file is a table of counts, as for ht.read_counts or, with a location, ht.read_coarse.
counts: false
count: null
labels: null
cumulative: false
negative: null
weeks: null
missing: null

min_mark: null # events with a smaller mark are left out
bin: null # a width in time: events are binned to it, or known only to it
cell: null # the same in space, for sampling
smooth: null # an odd number of bins to average counts over
lonlat: false # locations are degrees, to be projected to kilometres: true, or the centre
holdout: 0.0 # the share at the end of each window that is scored but not fitted

# What is known besides the events. Each becomes a part of the model.
graph: null # a file with a square table of weights or hops, or with a list of edges
hops: null # the furthest neighbours in the graph that are linked (1)
population: null # a file of labels and populations, by which the baseline is shared out
covariates: null # a file of times and of covariates of the baseline, such as a stimulus
covariate_lags: null # each covariate is used at this many lags, in rows of its file (1)
transmission_covariates: null # such a file, for the transmission
transmission_steps: null # the times or dates at which the transmission steps, written as the data's are
serial_interval: null # of counts: a file of lags and probabilities, or [mean, deviation] in bins
