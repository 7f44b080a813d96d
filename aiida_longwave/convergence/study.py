from ..properties.catalogue import scale_of

__all__ = ["scale_of"]
