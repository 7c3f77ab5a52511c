# optimizer=auto trains it by AdamW. To change those settings, start from optimizer=network.
_target_: hawkestorch.NeuralHawkes
hidden: 32
num_decays: 5
encoder: null # a GRU; or the _target_ of a causal module from [B, L, hidden] to the same shape
backend: auto
dtype: float32
