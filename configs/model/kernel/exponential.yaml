# @package model
# The exponentials are set by model.num_decays, model.decay and model.per_pair.
kernel: null
