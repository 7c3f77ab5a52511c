# What optimizer=auto means for model=neural.
_target_: hawkestorch.training.AdamW
lr: 0.01
batch_size: 32
weight_decay: 0.3
patience: 3
tolerance: 1.0
