import sys

from cpgf_mpi.cli.main import main

sys.exit(main())
