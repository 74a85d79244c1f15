import sys

from wesn.cli import main

sys.exit(main())
