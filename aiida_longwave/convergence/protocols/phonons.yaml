# qpoint_spacing: of the first q-mesh, in 1/Å with the factor 2π, as for the k-mesh. Silicon gets 3, 4 and 6 points.
# tolerance: on the error of the bands, over the highest frequency.
fast:
  qpoint_spacing: 0.60
  tolerance: 0.05
balanced:
  qpoint_spacing: 0.42
  tolerance: 0.02
stringent:
  qpoint_spacing: 0.28
  tolerance: 0.005
