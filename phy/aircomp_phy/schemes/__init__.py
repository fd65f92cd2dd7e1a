"""The built-in schemes. Each is written as a user's is, and can be derived from or copied."""

from .analog import AlignedAnalog, Analog
from .digital import Digital, MuMimo, Orthogonal
from .fsk_vote import FSKVote
from .ideal import Ideal
from .inversion import Inversion
from .obda import OBDA
from .votes import Vote

__all__ = [
    "OBDA",
    "AlignedAnalog",
    "Analog",
    "Digital",
    "FSKVote",
    "Ideal",
    "Inversion",
    "MuMimo",
    "Orthogonal",
    "Vote",
]
