"""The device side: a mod for any Flower ClientApp. The scenarios' ClientApp is in ``aircomp_client.app``."""

from .mod import over_the_air

__all__ = ["over_the_air"]
