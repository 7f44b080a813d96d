# qpoint_spacing: in 1/Å, with the factor 2π, as for the k-mesh; see inputs/kmesh.py. Silicon gets 3, 4 and 6 points.
# tolerance: on the speeds of sound from the bands against those from the elastic tensor, over the largest of them.
fast:
  qpoint_spacing: 0.60
  tolerance: 0.10
balanced:
  qpoint_spacing: 0.42
  tolerance: 0.05
stringent:
  qpoint_spacing: 0.28
  tolerance: 0.02
