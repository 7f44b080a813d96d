# tolerance: in V; on the change of a plate's flexovoltage from one thickness of the slabs to the next.
# kpoint_spacing: in 1/Å, with the factor 2π. Slabs need ground states only, which a coarser mesh serves.
fast:
  tolerance: 0.3
  kpoint_spacing: 0.45
balanced:
  tolerance: 0.1
  kpoint_spacing: 0.36
stringent:
  tolerance: 0.03
  kpoint_spacing: 0.25
