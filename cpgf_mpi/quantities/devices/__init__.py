"""What is measured on a sample with leads: conductances, resistances and maps of the current."""
