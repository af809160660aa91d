"""The field between its cells or stations, and at other heights."""
