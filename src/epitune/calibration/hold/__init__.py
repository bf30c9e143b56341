"""`hold=`: solves again for a fit's parameters while other inputs vary, so that its targets stay put."""
