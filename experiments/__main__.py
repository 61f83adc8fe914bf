"""`python -m torchffbs.experiments` is the `torchffbs` command."""

import sys

from torchffbs.experiments.command import main

if __name__ == "__main__":
    sys.exit(main())
