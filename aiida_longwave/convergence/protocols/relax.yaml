# The largest component that may remain: force_tolerance in Ha/bohr, stress_tolerance in GPa.
fast:
  force_tolerance: 2.0e-4
  stress_tolerance: 0.2
balanced:
  force_tolerance: 1.0e-4
  stress_tolerance: 0.05
stringent:
  force_tolerance: 1.0e-5
  stress_tolerance: 0.01
