"""Monte Carlo, on the rules and the models that `price` uses."""
