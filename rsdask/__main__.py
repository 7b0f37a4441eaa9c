import sys

from rsdask.cli import main

if __name__ == "__main__":
    sys.exit(main())
