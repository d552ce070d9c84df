"""`python -m isacjax`."""

import sys

from isacjax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
