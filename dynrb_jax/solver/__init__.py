"""One run: its state, start, schedule, loop, monitors and result; and the full model."""
