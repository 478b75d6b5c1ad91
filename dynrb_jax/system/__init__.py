"""The user's problem: its forms, its coordinates, and all reading of its jaxprs."""
