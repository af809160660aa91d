"""Open the models and states that earlier format versions stored."""
