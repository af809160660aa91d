"""The second stage: what points, later readings and the dynamics add to the background."""
