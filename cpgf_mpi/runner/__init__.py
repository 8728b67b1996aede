"""Running a job: the plan, the one loop, checkpoints, and the clock."""
