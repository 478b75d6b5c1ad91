"""Time stepping: the reduced run, with its start, schedule and monitors; and the full solver."""
