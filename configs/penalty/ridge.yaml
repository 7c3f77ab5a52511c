_target_: hawkestorch.penalties.Ridge
strength: 1.0
diagonal: true
