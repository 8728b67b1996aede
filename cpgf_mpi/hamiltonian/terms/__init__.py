"""The terms that change a clean sample, one file each: disorder, strain, fields and twists."""
