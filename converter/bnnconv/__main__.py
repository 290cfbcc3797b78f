import sys

from bnnconv.cli import main

sys.exit(main())
