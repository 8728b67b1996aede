"""The `cpgf` command, and all terminal output."""
