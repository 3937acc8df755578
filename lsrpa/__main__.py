import sys

from lsrpa.cli.main import main

sys.exit(main())
