"""The problem as the user writes it: its forms, its samples, and its flat `System`."""
