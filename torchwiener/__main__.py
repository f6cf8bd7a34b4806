"""``python -m torchwiener``, the form that torchrun starts."""

import sys

from torchwiener.cli import main

if __name__ == "__main__":
    sys.exit(main())
