# tolerance: on the difference of the two routes, over the tensor's largest element. The cutoff and the k-mesh are
#   those of dispersion.yaml.
# supercell_length: in bohr, across the displaced plane of the unfolding.
fast:
  tolerance: 0.05
  supercell_length: 55.0
balanced:
  tolerance: 0.02
  supercell_length: 65.0
stringent:
  tolerance: 0.005
  supercell_length: 90.0
