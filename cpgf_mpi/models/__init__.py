"""The keys of a job's [model] table. Each kind of table makes a geometry and its terms."""
