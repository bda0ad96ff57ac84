"""`python -m gaussjax.cli`."""

import sys

from gaussjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
