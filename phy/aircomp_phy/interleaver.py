"""The 802.11a interleaver for one bit a subcarrier. With QPSK it permutes whole points instead."""

import numpy as np

from .ofdm import DATA

_COLUMNS = 16
_order = np.arange(len(DATA))

POSITIONS = len(DATA) // _COLUMNS * (_order % _COLUMNS) + _order // _COLUMNS
"""Where each of an OFDM symbol's 48 points goes, counting data subcarriers from the lowest."""

SUBCARRIERS = DATA[POSITIONS]
"""The subcarrier of each of an OFDM symbol's 48 points, in encoder order."""
