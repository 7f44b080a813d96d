"""The Hamiltonian and products of states. `interface` has what a back end does: `plain` shortly, `compiled` fast."""
