"""The old place of `ORDERS`."""

from ...engine.terms.multipoles import ORDERS

__all__ = ["ORDERS"]
