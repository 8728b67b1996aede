"""The sites and bonds of leads: clean wires that go on for ever from a face of the sample."""
