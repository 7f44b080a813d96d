# tolerance: on each chosen tensor's uncertainty, over its largest element.
# first_rung: the first cutoff and k-mesh, as fractions of those that dispersion.yaml gives.
fast:
  tolerance: 0.05
  first_rung: {ecut: 0.8, kmesh: 1.0}
balanced:
  tolerance: 0.01
  first_rung: {ecut: 0.8, kmesh: 0.7}
stringent:
  tolerance: 0.002
  first_rung: {ecut: 0.8, kmesh: 0.7}
