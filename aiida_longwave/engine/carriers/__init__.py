"""Electrons and holes near the band edges: their states on a fine mesh, their couplings to phonons, and their drift."""
