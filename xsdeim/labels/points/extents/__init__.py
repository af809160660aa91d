"""How far an observation extends: over steps, over an area, along a path, and between levels."""
