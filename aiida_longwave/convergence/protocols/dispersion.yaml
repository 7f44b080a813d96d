# tolerance: on the error of each printed tensor, over its largest element.
# stringencies: the names under which a table may recommend cutoffs, best match first.
# pulay_stress: in GPa; what the first cutoff may leave, where the results feel it.
# most_kpoints: the limit on the k-points of the whole zone, times the atoms of the cell.
# kpoint_spacing: in 1/Å, with the factor 2π. The mesh of a relaxation and of the studies, which run no pilots.
# settings: of the solvers, wherever the protocol chooses the cutoff or the mesh.
fast:
  tolerance: 0.1
  stringencies: [low]
  pulay_stress: 0.75
  most_kpoints: 4500
  kpoint_spacing: 0.30
  settings: {scf_tolerance: 2.0e-5, response_tolerance: 3.0e-4}
balanced:
  tolerance: 0.02
  stringencies: [normal]
  pulay_stress: 0.15
  most_kpoints: 15000
  kpoint_spacing: 0.17
  settings: {scf_tolerance: 5.0e-6, response_tolerance: 5.0e-5}
stringent:
  tolerance: 0.003
  stringencies: [high]
  pulay_stress: 0.02
  most_kpoints: 70000
  kpoint_spacing: 0.12
  settings: {scf_tolerance: 2.0e-7, response_tolerance: 3.0e-6}
