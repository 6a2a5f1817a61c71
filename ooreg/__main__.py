import sys

from ooreg.cli import main

sys.exit(main())
