"""``python -m aircomp_lab`` is the ``aircomp`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
