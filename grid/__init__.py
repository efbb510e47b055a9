"""The network, its file readers, time series and the AC power flow."""

from .errors import InputError
from .network import Network
from .powerflow import PowerFlow
from .readers import read_network
from .series import read_series

__all__ = ["InputError", "Network", "PowerFlow", "read_network", "read_series"]
