"""Former names of `linear/statistics.py`."""

from linocs_ssm.linear.statistics import SufficientStats as Moments
from linocs_ssm.linear.statistics import lagged_sums

__all__ = ["Moments", "lagged_sums"]
