"""Pseudopotential files, folders and installed tables, and which file each element gets."""
