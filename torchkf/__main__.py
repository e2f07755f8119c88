"""Entry point of ``python -m torchkf``."""

import sys

from torchkf.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
