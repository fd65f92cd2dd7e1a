"""The 802.11a interleaver for one bit a subcarrier. With QPSK it permutes whole points instead."""

import numpy as np

_ROWS, _COLUMNS = 3, 16
_order = np.arange(_ROWS * _COLUMNS)

POSITIONS = _ROWS * (_order % _COLUMNS) + _order // _COLUMNS
"""Where each of an OFDM symbol's 48 points goes, counting data subcarriers from the lowest."""
