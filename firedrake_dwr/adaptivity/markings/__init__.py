"""Markings: callables that take `Indicators` and return `Marks`."""
