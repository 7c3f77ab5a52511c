_target_: hawkestorch.kernels.PowerLaw
offset: null
exponent: null
taper: null # a starting value, to learn a taper
span: null # the data's length
