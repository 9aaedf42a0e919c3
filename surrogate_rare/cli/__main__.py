import sys

from surrogate_rare.cli import main

sys.exit(main())
