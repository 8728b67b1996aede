"""Running a job.

`plan` and `check` build on `execute`, which builds on `checkpoint` and `hamiltonian`. All of them
build on `layout`.
"""
