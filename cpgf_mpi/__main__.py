import sys

from cpgf_mpi.cli.main import program

sys.exit(program())
