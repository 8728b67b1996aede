import sys

from cpgf_mpi.cli.program import program

sys.exit(program())
