"""Lookahead update steps for the training loop of dlds-discrete, the dLDS authors' package."""

from linocs_adapters.dlds.loop import lookahead
from linocs_adapters.dlds.steps import update_c, update_f_all

__all__ = ["lookahead", "update_c", "update_f_all"]
