_target_: hawkestorch.penalties.L1
strength: 1.0
cap: null
diagonal: true
