from .family import FAMILIES

__all__ = ["FAMILIES"]
