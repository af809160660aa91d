"""Where to put sensors, and what each one is worth."""
