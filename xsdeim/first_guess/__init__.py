"""The stages of the first guess: what other sources say before the observations count."""
