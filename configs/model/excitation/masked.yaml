_target_: hawkestorch.excitations.Masked
mask: ??? # [target, source], in the order of the sorted labels
