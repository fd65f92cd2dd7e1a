"""The 802.11a interleaver for one bit a subcarrier. With QPSK it permutes whole symbols instead.

A QPSK symbol then holds both coded bits of one trellis step, so the joint decoders' branch metrics stay exact.
"""

import numpy as np

_ROWS, _COLUMNS = 3, 16
_order = np.arange(_ROWS * _COLUMNS)

POSITIONS = _ROWS * (_order % _COLUMNS) + _order // _COLUMNS
"""The data subcarrier, counted from the lowest, of each of the 48 symbols in an OFDM symbol."""
