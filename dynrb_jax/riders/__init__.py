"""Riders: samples that follow a basis which others have moved, at a cost that is free of N."""
