"""The plane-wave code. Hartree atomic units throughout."""

# Raised whenever the same input would give other numbers or other files, so that caches do not mix the two.
NUMERICS_VERSION = 9
