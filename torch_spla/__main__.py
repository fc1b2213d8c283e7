import sys

from torch_spla.cli import main

if __name__ == "__main__":
    sys.exit(main())
