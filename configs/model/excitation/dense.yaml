_target_: hawkestorch.excitations.Dense
excitation: null
