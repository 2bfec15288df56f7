"""`python -m torch_pgmm`, which is how torchrun starts the command."""

import sys

from torch_pgmm.cli import main

if __name__ == "__main__":
    sys.exit(main())
