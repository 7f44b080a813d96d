"""Norm-conserving pseudopotentials: one reader a format, one common type."""

from .atom import builtin_cutoffs, suggested_cutoffs
from .base import Pseudopotential
from .builtin import builtin_content
from .reading import read_pseudopotential

__all__ = ["Pseudopotential", "builtin_content", "builtin_cutoffs", "read_pseudopotential", "suggested_cutoffs"]
