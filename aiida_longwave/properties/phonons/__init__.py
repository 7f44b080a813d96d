"""Phonons at any wavevector, from the dynamical matrices on a mesh and the long-wave tensors.

Atomic units; wavevectors are reduced. A dynamical matrix is Φ[κ, α, κ′, β] without the masses, for displacements
exp(iq·R_lκ) with the atom's own position, as the engine gives it.
"""
